"""What several test modules share."""

import io
import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import stats

from riskalloc.data import demo_portfolio
from riskalloc.data.files.reading import Reading
from riskalloc.data.holdings.assembly import holdings_of
from riskalloc.data.holdings.listed_positions import read_listed
from riskalloc.data.market.universe import Universe
from riskalloc.models import Model
from riskalloc.models.holdings import Holdings
from riskalloc.models.portfolio import Portfolio
from riskalloc.pipeline import report
from riskalloc.pipeline.cli.app import main
from riskalloc.pipeline.engine import worker
from riskalloc.pipeline.engine.solve import solve
from riskalloc.pipeline.engine.source import Source
from riskalloc.pipeline.engine.workspace import in_memory
from riskalloc.pipeline.job.allocation_table import AllocationTable

ROOT = Path(__file__).parents[1]
REAL_DATA = Path(os.environ.get("RISKALLOC_DATA", ROOT.parent / "shared" / "data"))
CASES = {c["id"]: c for c in json.loads((ROOT / "tests/reference/cases.json").read_text())}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
PAPER_CASES = [name for name in CASES if not name.startswith("armenti")]


def real_data(name):
    if not (REAL_DATA / name).exists():
        pytest.skip(f"{name} is licensed data: set RISKALLOC_DATA to its folder")
    return REAL_DATA / name


def synthetic_prices(assets=5, days=400):
    return _prices(assets, days).copy()


@cache
def _prices(assets, days):
    return demo_portfolio(assets, days, seed=1)[0]


def case_job(name, **settings):
    job = CASES[name]["job"]
    return job | {"allocate": {"case": job["allocate"]["case"] | settings}}


def case_portfolio(name):
    model = Model.from_dict(CASES[name]["job"]["model"])
    return Portfolio.of(model, np.ones(len(model.assets)))


def assert_within_errors(allocation, contribution, slack=0.0):
    """Within 4 standard errors, for each position and for the total."""
    assert np.all(np.abs(allocation.contribution - contribution) <= 4 * allocation.se + slack)
    if allocation.total is not None:
        assert abs(allocation.total - np.sum(contribution)) <= 4 * allocation.total_se + slack


def assert_agree(first, second):
    """Two independent estimates, within 4 standard errors of their difference."""
    assert np.all(
        np.abs(first.contribution - second.contribution) <= 4 * np.hypot(first.se, second.se)
    )
    one, other = first.estimate, second.estimate
    assert abs(one.total - other.total) <= 4 * np.hypot(one.total_error, other.total_error)


def assert_cover(estimates, truth, sums_are_exact=False):
    """95% intervals hold the truth 92–98% of the time, and always where it is known exactly."""
    scores, seeds, group = [], len(estimates), np.arange(len(truth))[:, None] < 2
    for estimate in estimates:
        misses = estimate.contribution - truth
        sums = misses / estimate.errors()
        if estimate.additive:
            sums = np.r_[
                misses @ group / estimate.errors(group), misses.sum() / estimate.total_error
            ]
        scores.append(np.r_[misses / estimate.errors(), sums[[0, -1]]])
    covered = np.abs(scores) < stats.t.isf(0.025, len(estimates[0].deviations) - 1)
    rates = {
        "positions": covered[:, :-2].mean(),
        "group": covered[:, -2].mean(),
        "total": covered[:, -1].mean(),
    }
    if sums_are_exact:
        assert rates.pop("group") == rates.pop("total") == 1
    assert all(0.92 <= rate <= 0.98 for rate in rates.values()), rates
    assert stats.binom.cdf(covered.sum(axis=0).min(), seeds, 0.94) > stats.norm.sf(4)


def of_many_rows(allocation):
    """Its estimate for `assert_cover`, which takes the deviations' rows for degrees of freedom."""
    estimate = allocation.estimate
    return replace(estimate, deviations=np.pad(estimate.deviations, ((0, 1000), (0, 0))))


def question(**keys):
    return replace(AllocationTable(**keys).question, name="case")


def estimates_over_seeds(portfolio, seeds, pilots=None, **keys):
    """What `solve` gives for each seed. With `pilots`, the seeds share that many plans.

    A pilot run is no part of the estimate, and for some methods costs far more than the batches.
    """
    held = Holdings.of(dict(zip(portfolio.assets, portfolio.exposures, strict=True)))
    return _over_seeds(portfolio.model, held, seeds, pilots, keys)


def holdings_over_seeds(model, positions, seeds, pilots=None, **keys):
    """The same for a job's list of positions."""
    universe = Universe(model.assets, "margin")
    listing = read_listed(
        positions, "book", Reading("portfolio"), universe.names, convertible=False
    )
    held = holdings_of(listing, universe)
    return _over_seeds(model, held, seeds, pilots, keys)


def _over_seeds(model, held, seeds, pilots, keys):
    asked, source = question(**{"method": "line"} | keys), Source.of(model)
    # So few draws are one round in any case. As one batch, they cost an eighth of the overhead.
    one_batch = asked.method != "smc" and 0 < keys.get("draws", 0) <= 2**17
    asked, estimates = replace(asked, brief=one_batch, standalone=False), []
    for own in np.array_split(seeds, pilots or len(seeds)):
        with in_memory() as workspace, pytest.MonkeyPatch.context() as patch:
            for seed in own.tolist():
                if pilots:  # new draws under the same key, so that the next run finds the plan
                    rng = np.random.default_rng(seed)
                    patch.setattr(worker, "stream", lambda *_, rng=rng: rng)
                found = solve(source, held, [asked], 0 if pilots else seed, workspace)
                estimates.append(found["case"].estimate)
    return estimates


def riskalloc(*arguments, status=0):
    """Run the command in this process, which saves the seconds that its imports take."""
    words, code = ["riskalloc", *map(str, arguments)], 0
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with (
        mock.patch.multiple(sys, argv=words, stdout=out, stderr=err),
        mock.patch("gc.freeze"),
        mock.patch("signal.signal"),
    ):
        try:
            main()
        except SystemExit as ended:
            code = ended.code or 0
    done = subprocess.CompletedProcess(
        words, code, *(x.buffer.getvalue().decode() for x in (out, err))
    )
    assert status in (None, done.returncode), done.stderr
    return done


def installed_riskalloc(*arguments, status=0):
    """Run the installed command in a new process."""
    command = [Path(sys.executable).with_name("riskalloc"), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == status, done.stderr
    return done


def page_of(archive, **keys):
    report(archive, "report.html", **keys)
    return Path("report.html").read_text(encoding="utf-8")


def write_job(path, job):
    Path(path).write_text(json.dumps(job))
    return path


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.1)


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
