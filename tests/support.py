"""What several test modules share."""

import json
import os
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from riskalloc.data import demo_portfolio
from riskalloc.models import Model
from riskalloc.models.portfolio import Portfolio
from riskalloc.pipeline.job.allocation_table import AllocationTable
from riskalloc.pipeline.sampling.aggregate import Sampled, assess
from riskalloc.pipeline.sampling.courses import course_for
from riskalloc.pipeline.sampling.problem import Problem
from riskalloc.tasks.combine import combine
from riskalloc.tasks.draws.presample import presample
from riskalloc.tasks.methods.chains.base import ChainMethod
from riskalloc.tasks.streams import stream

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
    return Portfolio(model, np.ones(len(model.assets)))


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
    one, other = first._estimate, second._estimate
    assert abs(one.total - other.total) <= 4 * np.hypot(one.total_error, other.total_error)


def assert_cover(estimates, truth):
    """95% intervals hold the truth 92–98% of the time."""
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
    assert all(0.92 <= rate <= 0.98 for rate in rates.values()), rates
    assert stats.binom.cdf(covered.sum(axis=0).min(), seeds, 0.94) > stats.norm.sf(4)


def pilot_in_memory(sampler, seed, **settings):
    """A problem with its method, and that method's plan."""
    problem = Problem(AllocationTable(**{"method": "line"} | settings), sampler.portfolio)
    method, question = problem.choose_method(), problem.question
    first = method.presample_draws(question, problem.most_draws(method))
    sketch, _ = presample(sampler, max(first, 8192), stream(seed, "", "presample"), 0)
    plan = method.calibrate(question, sampler, sketch, stream(seed, "case", "plan"))
    return problem, method, plan, method.prepare(question, sampler, plan)


def two_batches_in_memory(pilot, seed, draws):
    """The least that gives an error: the first segment of two tasks, or two batches."""
    problem, method, plan, prepared = pilot
    course = course_for(problem, method)
    batches = course.accumulator()
    for rng in (stream(seed, "case", method.name, batch) for batch in range(2)):
        if isinstance(method, ChainMethod):
            batches.add(method.advance(prepared, plan, course.layout, None, draws, rng).sums)
        else:
            batches.add(method.compute(problem.question, prepared, plan, draws, rng, 0).sums)
    return combine(method, problem.question, plan, batches)


def estimate_in_memory(sampler, seed, **settings):
    """A run's rounds and stopping rule without the archive, for tests over hundreds of seeds."""
    problem, method, plan, prepared = pilot_in_memory(sampler, seed, **settings)
    table, question, course = problem.table, problem.question, course_for(problem, method)
    batches, updates = course.accumulator(), {}
    for slots in course.schedule.rounds():
        for slot in slots:
            rng = stream(seed, "case", method.name, slot.batch)
            batches.add(method.compute(question, prepared, plan | updates, slot.draws, rng, 0).sums)
        verdict = assess(problem, Sampled(method, plan, batches, 0))
        if verdict and verdict.finished and not table.draws:
            break
        updates = method.replan(question, plan, batches.total())
    return verdict.estimate


def riskalloc(*arguments, status=0):
    """Run the installed command in a new process."""
    command = [Path(sys.executable).with_name("riskalloc"), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == status, done.stderr
    return done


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
