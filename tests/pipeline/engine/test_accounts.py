"""An insurer's internal model, against exact answers and an event-by-event simulation."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from generated.accounts import account_losses, event_table
from generated.simulator import distortion, row_weights
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    LOOPBACK,
    ROOT,
    assert_agree,
    assert_cover,
    assert_within_errors,
    page_of,
    riskalloc,
    write_job,
)

from riskalloc.models import Empirical, GaussianCopula, Model, Normal, TreeCopula
from riskalloc.pipeline import allocate, load, run, whatif

CASES = json.loads((ROOT / "tests/reference/covers.json").read_text())
EVENTS = event_table(np.random.default_rng(3), ["homes", "shops"], 60)
LOGNORMAL = {"family": "lognormal", "mu": 1.7, "sigma": 0.4}
CLAIMS = {
    "family": "compound",
    "frequency": {"family": "poisson", "mean": 3},
    "severity": LOGNORMAL,
}
ES = {"measure": "es", "level": 0.98}


def cover(name, lines, exposure=-1, **terms):
    return {"position": name, "kind": "layer", "assets": lines, "exposure": exposure, **terms}


def company(file=EVENTS, **asked):
    margins = {line: {"family": "event_table", "file": file} for line in ("homes", "shops")}
    margins |= {"fire": LOGNORMAL, "motor": CLAIMS}
    nodes = {
        "property": {"members": [*margins][:3], "copula": {"family": "gumbel", "theta": 1.5}},
        "top": {"members": ["property", "motor"], "copula": {"family": "clayton", "theta": 1}},
    }
    each = {"per": "event", "attachment": 3, "limit": 4, "reinstatements": 1, "premium": 1.5}
    positions = [{"position": line, "asset": line, "exposure": 1} for line in margins] + [
        cover("xl", ["homes", "shops", "motor"], -0.8, **each),
        cover("quota", ["shops", "fire"], -0.25, after=["xl"]),
        cover("stop", [*margins], -0.7, attachment=40, limit=15, after=["quota"], premium=2),
    ]
    model = {"margins": margins, "copula": {"family": "tree", "nodes": nodes}}
    return {"model": model, "portfolio": {"positions": positions}, "allocate": {"a": ES | asked}}


def saved_company(**asked):
    EVENTS.to_csv("events.csv", index=False)
    return company("events.csv", **asked)


@pytest.mark.parametrize("method", ["auto", "mc"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_the_reference_answers(case, method):
    asked = case["job"]["allocate"]["case"] | {"method": method, "tolerance": 0.01}
    found = run(case["job"] | {"allocate": {"case": asked}})["case"]
    assert_within_errors(found, case["contribution"], case["abs_error"])


def panjer(masses, mean, variance, size):
    """The law of a compound sum on a grid, from that of one claim."""
    a = 1 - mean / variance
    b = mean * (1 - a) - a
    first = (
        np.exp(mean * (masses[0] - 1)) if not a else ((1 - a) / (1 - a * masses[0])) ** (1 + b / a)
    )
    law, masses = np.r_[first, np.zeros(size)], np.pad(masses, (0, size))
    for k in range(1, size + 1):
        j = np.arange(1, k + 1)
        law[k] = (a + b * j / k) * masses[j] @ law[k - j] / (1 - a * masses[0])
    return law


@pytest.mark.parametrize(
    ("mean", "variance", "attachment"), [(4, 4, 2), (4, 12, 2), (3000, 9e4, 25)]
)
def test_a_cover_with_reinstatements_agrees_with_panjers_recursion(mean, variance, attachment):
    limit, cells = 2 * attachment, 400
    edges = attachment + limit * (np.arange(cells) + 0.5) / cells
    law = panjer(np.diff(np.r_[0, stats.lognorm(1).cdf(edges), 1]), mean, variance, 4 * cells)
    law[-1] += 1 - law.sum()
    paid = np.clip(np.arange(len(law)) / cells - 0.25, 0, 3)  # in limits
    premiums = 0.5 * paid.clip(0, 1) + 0.75 * (paid - 1).clip(0, 1)
    frequency = {"family": "negative_binomial", "mean": mean, "variance": variance}
    margins = {"A": CLAIMS | {"frequency": frequency, "severity": {"family": "lognormal"}}}
    terms = {"per": "claim", "attachment": attachment, "limit": limit, "reinstatements": 2}
    terms |= {"aggregate_deductible": limit / 4, "premium": 0.5, "reinstatement_rates": [1, 1.5]}

    def found(*positions):
        book = {"positions": list(positions)}
        return run({"model": {"margins": margins}, "portfolio": book, "allocate": {"a": ES}})["a"]

    net = limit * paid - premiums
    written = found(cover("xl", ["A"], 1, **terms))
    assert_within_errors(written, [row_weights(net, law, distortion(ES)) @ net], 1e-4 * limit)
    ceded = found({"asset": "A", "exposure": 1}, cover("xl", ["A"], **terms))
    row = ceded.covers.loc["xl"]
    assert abs(row["expected_recovery"] - limit * law @ paid) < 4 * row["expected_recovery_se"]
    assert abs(row["reinstatement_premium"] - law @ premiums) < 4 * row["expected_recovery_se"]
    # The line's claims, of which the small ones may be summed at once, have the line's own law.
    gross, margin = ceded.exceedance, Model(margins).margins["A"]
    misses = gross["gross_aep"] - margin.upper_quantile(1 / gross.index.to_numpy(float))
    assert (misses.abs() < 5 * gross["gross_aep_se"]).all()


def test_lines_covers_and_curves_agree_with_a_plain_simulation():
    job, rng, years = company(net_of_mean=True), np.random.default_rng(0), 30_000
    found, positions = run(job)["a"], job["portfolio"]["positions"]

    def risk(totals):
        return row_weights(totals, np.ones(years), distortion(ES)) - 1 / years

    def plain():
        seed = rng.integers(2**32)

        def draw(book):
            return account_losses(job["model"], book, np.random.default_rng(seed), years)

        losses, paid, largest = draw(positions)
        net, gross = losses.sum(axis=(0, 2)), losses[:4].sum(axis=(0, 2))
        parts = risk(net) @ losses
        books = [[p | {"exposure": 0} if p is x else p for p in positions] for x in positions[4:]]
        without = [draw(book)[0].sum(axis=(0, 2)) for book in books]
        return np.r_[
            parts[:4].sum(axis=0),
            parts[4:].sum(axis=0),
            [-p["exposure"] * paid[p["position"]].mean() for p in positions[4:]],
            [risk(own) @ own - risk(net) @ net for own in without],
            np.quantile([gross, net, *largest], [0.9, 0.99], axis=1).T.ravel(),
        ]

    def ours(suffix=""):
        curves = found.exceedance.loc[[10, 100]]
        columns = [found.lines[x + suffix] for x in ("gross", "ceded")]
        columns += [found.covers[x + suffix] for x in ("expected_recovery", "capital_saved")]
        names = "gross_aep", "net_aep", "gross_oep", "net_oep"
        return np.concatenate(columns + [curves[x + suffix] for x in names])

    runs = np.array([plain() for _ in range(12)])
    errors = np.hypot(runs.std(axis=0, ddof=1) / len(runs) ** 0.5, ours("_se"))
    assert np.all(np.abs(ours() - runs.mean(axis=0)) < 4.5 * errors + 1e-6)
    assert found.lines["net"].sum() == pytest.approx(found.total)
    row = found.covers.loc["stop"]
    assert row["cost_of_capital"] == pytest.approx(
        (0.7 * 2 - row["expected_recovery"]) / row["capital_saved"]
    )


def normal_tree():
    """A tree of Gaussian copulas on normal margins, and the covariances of that normal vector."""
    nodes = {
        "low": {"members": ["a", "b"], "copula": GaussianCopula(np.eye(2))},
        "middle": {"members": ["low", "c"], "copula": {"family": "gaussian", "corr": 0.44}},
        "top": {"members": ["d", "middle"], "copula": {"family": "gaussian", "corr": -0.3}},
    }
    covariance = np.diag([9.0, 16, 25, 4])
    for count, link in ((2, 0.44), (3, -0.3)):
        sums = covariance[:count, :count].sum(axis=0)
        own = link * np.sqrt(covariance[count, count] / sums.sum()) * sums
        covariance[count, :count] = covariance[:count, count] = own
    margins = {x: Normal(0, sd) for x, sd in zip("abcd", (3, 4, 5, 2), strict=True)}
    return Model(margins, TreeCopula(nodes)), covariance


@pytest.mark.parametrize("measure", ["var", "es"])
def test_a_normal_tree_has_its_exact_answer(measure):
    (model, covariance), score = normal_tree(), stats.norm.ppf(0.995)
    scale = score if measure == "var" else stats.norm.pdf(score) / 0.005
    exact = scale * covariance.sum(axis=0) / np.sqrt(covariance.sum())
    assert_within_errors(allocate(model, measure=measure, level=0.995), exact)
    part = allocate(model, {"a": 1, "d": 1}, measure=measure, level=0.995)
    own = covariance[::3, ::3]
    assert_within_errors(part, scale * own.sum(axis=0) / np.sqrt(own.sum()))
    assert_allclose(np.cov(model.sample(200_000, rng=0).T), covariance, atol=0.3)


@pytest.mark.slow
def test_a_trees_intervals_hold_the_truth():
    model, covariance = normal_tree()
    scale = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
    keys = {"level": 0.99, "draws": 16_384, "workers": 1}
    estimates = [allocate(model, seed=seed, **keys).estimate for seed in range(200)]
    assert_cover(estimates, scale * covariance.sum(axis=0) / np.sqrt(covariance.sum()))


def test_empirical_margins_from_a_file_agree_with_every_pair_of_their_rows():
    rng = np.random.default_rng(0)
    chances, first, second = rng.dirichlet(np.ones(40)), rng.gamma(2, size=40), rng.normal(size=300)
    pd.DataFrame({"run": range(40), "paid": first, "p": chances}).to_csv("one.csv", index=False)
    pd.DataFrame({"reserve": second}).to_csv("two.csv", index=False)
    margins = {
        "A": {"family": "empirical", "file": "one.csv", "column": "paid", "probability": "p"},
        "B": {"family": "empirical", "file": "two.csv"},
    }
    model = {"margins": margins, "copula": {"family": "independence"}}
    found = run({"model": model, "allocate": {"a": ES}}, out="run.zarr")["a"]
    pairs = np.array([first.repeat(300), np.tile(second, 40)])
    weights = row_weights(pairs.sum(axis=0), chances.repeat(300), distortion(ES))
    assert_within_errors(found, pairs @ weights)
    assert found.standalone[1] == pytest.approx(np.sort(second)[-6:].mean())
    assert_allclose(load("run.zarr")["a"].contribution, found.contribution)
    twice = allocate(Model({"B": Empirical(second)}), level=0.98, horizon=2)
    sums = np.sort(np.add.outer(second, second).ravel())
    assert_within_errors(twice, [sums[-1800:].mean()])


@pytest.mark.slow
def test_an_archive_needs_no_files_and_a_cluster_gives_the_same_bits():
    job = saved_company(draws=40_000)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as local,
        Client(local) as client,
    ):
        here, there = run(job)["a"], run(job, out="run.zarr", cluster=client)["a"]
    Path("events.csv").unlink()
    stored = load("run.zarr")["a"]
    assert here.to_dict() == there.to_dict() == stored.to_dict()
    assert_agree(allocate("run.zarr", level=0.9), run(company(level=0.9) | {"seed": 1})["a"])
    assert stored.samples().sizes["position"] == 7
    page = page_of("run.zarr")
    assert all(x in page for x in ("By line", "capital saved", "gross, event (OEP)", "1 in 200"))
    assert "principal" not in page and "gross exposure" not in page


def test_a_trade_in_an_earlier_cover_changes_what_later_ones_see():
    job = company()
    Path("trades.csv").write_text(
        "position,asset,kind,exposure,attachment,limit,per,reinstatements,premium,after\n"
        "xl,homes; shops; motor,layer,0.5,3,4,event,1,1.5,\n"
        "top,all,layer,-1,55,10,year,,,stop\n"
    )
    after = whatif(run(job), trades="trades.csv", hedges=0)["a"].after
    positions = job["portfolio"]["positions"]
    positions[4]["exposure"] = -0.3
    positions.append(cover("top", "all", attachment=55, limit=10, after="stop"))
    assert_agree(after, run(job | {"seed": 1})["a"])


def test_a_shared_cover_on_scenarios_is_split_pro_rata():
    rows = pd.DataFrame(np.random.default_rng(0).gamma(2, size=(5000, 2)), columns=["A", "B"])
    held = [{"asset": x, "exposure": 1} for x in "AB"] + [cover("c", "all", -0.5, attachment=6)]
    job = {"data": {"scenarios": rows}, "portfolio": {"positions": held}, "allocate": {"a": ES}}
    found, totals = run(job)["a"], rows.sum(axis=1)
    worst = rows.loc[totals.nlargest(100).index]
    ceded = -0.5 * worst.mul(1 - 6 / worst.sum(axis=1), axis=0).mean()
    assert_allclose(found.lines[["gross", "ceded"]].T, [worst.mean(), ceded])
    assert found.exceedance["gross_aep"][100] == np.sort(totals)[-51]
    assert found.covers["expected_recovery"]["c"] == pytest.approx((totals - 6).clip(0).mean() / 2)


def test_a_table_by_line_is_the_same_as_one_by_column():
    wide = pd.DataFrame({"Event": [1, 2, 3], "Rate": [0.5, 0.1, 0.02], "homes": [2, 9, 30]})
    wide["shops"] = [1, 0, 25]
    long = wide.melt(["Event", "Rate"], var_name="LOB", value_name="Loss").query("Loss > 0")
    first, second = (run(company(x, draws=20_000))["a"] for x in (wide, long))
    assert_allclose(first.contribution, second.contribution)


def test_a_layer_on_events_that_does_not_say_per_what_gets_a_warning():
    job = company(draws=20_000)
    job["portfolio"]["positions"].append(cover("vague", ["homes"], attachment=9))
    assert any(x.startswith("vague: with no `per`") for x in run(job).warnings)


def test_a_repaired_matrix_is_shown():
    corr = [[1, 0.9, 0.6], [0.9, 1, 0.9], [0.6, 0.9, 1]]
    model = {
        "margins": dict.fromkeys("ABC", LOGNORMAL),
        "copula": {"family": "gaussian", "corr": corr},
    }
    printed = riskalloc("run", write_job("job.json", {"model": model, "allocate": {"a": ES}}))
    assert re.search(
        r"nearest valid matrix.*A and B from 0.9 to 0.89",
        " ".join((printed.stdout + printed.stderr).split()),
    )
    assert "principal" not in printed.stdout and "exposure  " not in printed.stdout


def nodes_of(job):
    return job["model"]["copula"]["nodes"]


def covers_of(job):
    return job["portfolio"]["positions"][4:]


def with_row(job, row):
    Path("events.csv").write_text(f"Event,Rate,LOB,Loss,SD,Exposure\n1,0.1,shops,5,1,50\n{row}\n")


FAULTS = {
    "the tree has a cycle: 'property' is in 'top' is in 'property'|'top' is in 'property'": (
        lambda job: nodes_of(job)["property"]["members"].append("top")
    ),
    "'fire' is in two nodes": lambda job: nodes_of(job)["top"]["members"].append("fire"),
    "no node has motor": lambda job: nodes_of(job)["top"]["members"].pop(),
    "share their events, but are in two nodes": lambda job: nodes_of(job)["top"]["members"].append(
        nodes_of(job)["property"]["members"].pop(0)
    ),
    "the order of covers has a cycle": lambda job: covers_of(job)[0].update(after="stop"),
    "after 'qota', which is no layer": lambda job: covers_of(job)[2].update(after="qota"),
    "pays on a year's sum": lambda job: (
        covers_of(job)[0].update(after="stop"),
        covers_of(job)[2].pop("after"),
    ),
    "'fire' has only yearly sums": lambda job: covers_of(job)[0].update(assets=["fire"]),
    "reinstatements is for a cover on each event": lambda job: covers_of(job)[0].pop("per"),
    "line 3: no beta law has the standard deviation 9": lambda job: with_row(
        job, "2,0.1,homes,4,9,20"
    ),
    "line 3: the loss is negative": lambda job: with_row(job, "2,0.1,homes,-4,1,20"),
    "no losses for 'homes'": lambda job: with_row(job, "2,0.1,farms,4,1,20"),
    "shocks cannot go with": lambda job: job.update(stress={"s": {"shocks": {"fire": -9}}}),
    "describe one year": lambda job: job["allocate"]["a"].update(horizon=2),
    "far off": lambda job: nodes_of(job)["property"].update(
        copula={"family": "gaussian", "corr": -0.9}
    ),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_model_that_cannot_be_is_refused_with_its_cause(cause):
    FAULTS[cause](job := saved_company())
    printed = riskalloc("run", write_job("job.json", job), status=2).stderr
    assert re.search(cause, " ".join(printed.split()))
