"""Insurers' books: layers, atoms, sums of claims, distortions and the simpler splits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from normal_laws import CORR, MEANS, SCALES, normal_model, tail_means
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import (
    ROOT,
    assert_agree,
    assert_cover,
    assert_within_errors,
    holdings_over_seeds,
    of_many_rows,
    page_of,
    riskalloc,
    write_job,
)

from riskalloc.models import (
    Exponential,
    Gamma,
    GaussianCopula,
    InputError,
    Lognormal,
    Model,
    Pareto,
    ZeroInflated,
)
from riskalloc.pipeline import allocate, explain, fit, load, run, whatif

pytestmark = pytest.mark.filterwarnings("ignore::riskalloc.pipeline.AllocationWarning")

CASES = {
    case["id"]: case
    for case in json.loads((ROOT / "tests/reference/positions.json").read_text())
    if case["topic"] == "insurance"
}
MARGINS = {
    "motor": {
        "family": "compound",
        "frequency": {"family": "negative_binomial", "mean": 5, "variance": 9},
        "severity": {"family": "lognormal", "sigma": 0.8, "net_of": {"attachment": 3, "limit": 4}},
    },
    "flood": {"family": "gpd", "shape": 0.2, "scale": 6, "zero": 0.8},
    "fire": {"family": "gamma", "shape": 2, "rate": 0.4},
}
BOOK = [
    {"asset": "motor", "exposure": 1, "unit": "Retail"},
    {"asset": "flood", "exposure": 1, "unit": "Property"},
    {
        "asset": "flood",
        "kind": "layer",
        "exposure": -0.9,
        "attachment": 8,
        "limit": 10,
        "unit": "Property",
    },
    {
        "asset": "fire",
        "kind": "layer",
        "exposure": 1,
        "attachment": 1,
        "limit": 15,
        "unit": "Property",
    },
]
MATRIX = CORR[:3, :3].tolist()


def insurer(copula=None, **keys):
    return {
        "model": {"copula": copula or {"family": "gumbel", "theta": 1.3}, "margins": MARGINS},
        "portfolio": {"positions": BOOK, "group_by": ["unit"]},
        "allocate": {"a": {"measure": "es", "level": 0.99, **keys}},
    }


def by_numpy(model, draws, seed=0):
    """The book's losses, through the copula's own sampler and the margins' quantile functions."""
    motor, flood, fire = model.sample(draws, seed).T
    ceded = -0.9 * np.clip(flood - 8, 0, 10)
    return pd.DataFrame({"m": motor, "g": flood, "c": ceded, "f": np.clip(fire - 1, 0, 15)})


@pytest.mark.parametrize("name", CASES)
def test_the_reference_cases(name):
    case = CASES[name]
    for path, text in case.get("files", {}).items():
        Path(path).write_text(text)
    found = run(case["job"])["case"]
    assert_within_errors(found, case["contribution"], case["abs_error"])
    if found.error_kind == "sampling":
        assert_allclose(found.contribution, case["contribution"], atol=case["abs_error"])
    else:
        assert np.linalg.norm(found.se) <= 0.005 * np.linalg.norm(found.contribution)
        assert len(found.warnings) == ("atom" in name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exhausted-limit-atom-var", "exhausted-limit-atom-es"])
def test_intervals_cover_on_an_atom(name):
    job = CASES[name]["job"]
    model, positions = Model.from_dict(job["model"]), job["portfolio"]["positions"]
    found = holdings_over_seeds(
        model, positions, range(300), 20, draws=2048, **job["allocate"]["case"]
    )
    # VaR is the atom's own value, so only its split has sampling error.
    assert_cover(found, CASES[name]["contribution"], sums_are_exact=name.endswith("var"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula",
    [
        {"family": "t", "df": 4, "corr": MATRIX},
        {"family": "skew_t", "df": 6, "corr": MATRIX, "skew": [0.4, 0.3, 0]},
        {"family": "clayton", "theta": 1, "survival": True},
        {"family": "frank", "theta": 3},
        {
            "family": "nested_clayton",
            "theta": 0.5,
            "groups": [{"assets": ["flood", "fire"], "theta": 2}],
        },
    ],
    ids=lambda copula: copula["family"],
)
def test_every_copula_agrees_with_plain_draws(copula):
    job = insurer(copula, draws=20_000)
    plain = allocate(scenarios=by_numpy(Model.from_dict(job["model"]), 300_000), level=0.99)
    found = run(job)["a"]
    assert found.method == "line"
    assert_agree(found, plain)
    assert_allclose(found.standalone, plain.standalone, rtol=0.04, atol=1e-9)


@pytest.mark.slow
def test_gross_ceded_and_net_last_through_the_archive_and_the_workflows():
    found = run(insurer(draws=8192, splits=True), out="a.zarr")["a"]
    assert found.positions[2] == "flood 10 xs 8"
    units = found.by("unit")
    assert_allclose(units["gross"] + units["ceded"], units["contribution"])
    assert units["ceded"].tolist() == [found.contribution[2], 0]
    assert units["ceded_se"]["Property"] == pytest.approx(found.se[2])
    assert load("a.zarr")["a"].to_dict() == found.to_dict()
    assert "gross" in riskalloc("show", "a.zarr").stdout
    assert "severity family" in page_of("a.zarr")
    uninsured = [row for row in BOOK if row["exposure"] > 0]
    gross = run(insurer(draws=8192) | {"portfolio": {"positions": uninsured}}, out="b.zarr")["a"]
    change = whatif("a.zarr", uninsured, hedges=1)["a"].difference
    assert abs(change.total - (gross.total - found.total)) < 4 * (gross.total_se + found.total_se)
    causes = explain("a.zarr", "b.zarr")["a"].causes
    assert causes["margins"].total == causes["dependence"].total == 0 < causes["positions"].total
    again = fit(insurer()).to_dict()
    assert_agree(run(again | {"allocate": insurer(draws=8192)["allocate"]})["a"], found)


def test_a_file_of_layers_is_the_list():
    pd.DataFrame(BOOK).to_csv("book.csv", index=False)
    listed = run(insurer(draws=4096))["a"]
    read = run(insurer(draws=4096) | {"portfolio": {"holdings": "book.csv"}})["a"]
    assert read.positions == listed.positions
    assert read.contribution.tolist() == listed.contribution.tolist()
    assert read.all_warnings() == []


def test_an_event_holds_an_atom_on_its_bound():
    model = Model({"A": ZeroInflated(Exponential(), 0.6), "B": Gamma(2)})
    none = allocate(model, event={"weights": {"A": 1}, "max": 0}, draws=20_000)
    assert_within_errors(none, [0, 2], 1e-9)
    assert none.diagnostics["event_probability"] == pytest.approx(0.6, abs=0.01)
    with pytest.raises(InputError, match="Give a range"):
        allocate(model, event={"weights": {"A": 1}, "min": 0, "max": 0})


def test_net_of_the_mean():
    plain, net = (run(insurer(draws=20_000, net_of_mean=x))["a"] for x in (False, True))
    rows = by_numpy(Model.from_dict(insurer()["model"]), 400_000)
    taken = plain.standalone - net.standalone
    assert (np.abs(taken - rows.mean()) < 4 * rows.sem()).all()
    assert (np.abs(plain.contribution - taken - net.contribution) < 6 * net.se).all()
    on_rows = [allocate(scenarios=rows, net_of_mean=x) for x in (False, True)]
    assert_allclose(on_rows[0].contribution - rows.mean(), on_rows[1].contribution)
    exact = allocate(normal_model(), net_of_mean=True)
    assert_allclose(exact.contribution, tail_means(np.ones(4)) - MEANS)
    with pytest.raises(InputError, match="has no mean"):
        allocate(Model({"A": Pareto(0.9)}), measure="var", net_of_mean=True)


def test_the_simpler_splits():
    found, covariances = allocate(normal_model(), splits=True), CORR @ SCALES * SCALES
    frame = found.to_frame()
    assert_allclose(frame["covariance"], found.total * covariances / covariances.sum())
    assert_allclose(frame["proportional"], found.total * found.standalone / found.standalone.sum())
    heavy = allocate(Model({"A": Pareto(1.5), "B": Gamma(2)}), splits=True, draws=4096)
    assert heavy.to_dict()["covariance"] == [None, None]
    assert "A has no variance" in heavy.warnings[-1]


def test_a_groups_proportional_split_is_by_its_own_risk():
    book = pd.DataFrame({"exposure": 1.0, "desk": list("xxyy")}, list("ABCD"))
    halves = [allocate(normal_model(), book[book["desk"] == k]).total for k in "xy"]
    grouped = allocate(normal_model(), book, group_by="desk", splits=True)
    expected = grouped.total * np.array(halves) / sum(halves)
    assert_allclose(grouped.by("desk")["proportional"], expected)
    allocate(normal_model(), book, by="desk", splits=True, out="a.zarr")
    assert_allclose(load("a.zarr")["es975"].to_frame()["proportional"], expected)


def test_the_deviation_of_lines_with_no_fourth_moment():
    model = Model({"A": ZeroInflated(Pareto(3), 0.8), "B": ZeroInflated(Exponential(), 0.5)})
    variances = np.array([0.2 - 0.1**2, 1 - 0.5**2])
    found = allocate(model, measure="std")
    assert not found.warnings
    assert_within_errors(found, variances / np.sqrt(variances.sum()))


DISTORTED = [
    ({"measure": "wang", "loading": 1.5}, lambda p: stats.norm.cdf(stats.norm.ppf(p) + 1.5)),
    ({"measure": "proportional_hazard", "power": 0.5}, np.sqrt),
    ({"measure": "dual_power", "power": 20}, lambda p: -np.expm1(20 * np.log1p(-p))),
]


@pytest.mark.parametrize(("keys", "distortion"), DISTORTED, ids=["wang", "hazard", "dual"])
def test_distortions_of_gamma_lines_are_shared_by_shape(keys, distortion):
    """Given their sum, independent gamma losses of one rate are in the ratio of their shapes."""
    model, shapes = Model({"A": Gamma(0.5), "B": Gamma(2.5)}), np.array([0.5, 2.5])
    whole, alone = (
        integrate.quad(lambda x, a=a: distortion(stats.gamma.sf(x, a)), 0, 150, limit=200)[0]
        for a in (3, 2.5)
    )
    found = allocate(model, **keys, tolerance=0.001)
    assert found.method == "importance"
    assert not found.warnings
    assert_within_errors(found, whole * shapes / 3)
    assert found.standalone[1] == pytest.approx(alone, rel=1e-6)
    if keys["measure"] != "proportional_hazard":
        assert_within_errors(allocate(model, **keys, method="mc"), whole * shapes / 3)
        rows = pd.DataFrame(model.sample(100_000, 0), columns=["A", "B"])
        assert_within_errors(allocate(scenarios=rows, **keys), whole * shapes / 3)


def test_the_report_says_what_a_distortion_and_a_net_figure_are():
    allocate(normal_model(), measure="wang", loading=1, net_of_mean=True, out="a.zarr")
    assert "for more than their odds. The expected loss is taken off." in page_of("a.zarr")


def test_distortions_with_closed_forms():
    pulls = CORR @ SCALES * SCALES
    normal = allocate(normal_model(), measure="wang", loading=2)
    assert_allclose(normal.contribution, MEANS + 2 * pulls / np.sqrt(pulls.sum()))
    twins = Model(dict.fromkeys("AB", Lognormal(0, 1)), GaussianCopula(np.ones((2, 2))))
    assert_within_errors(allocate(twins, measure="wang", loading=1), [np.exp(1.5)] * 2)
    # A proportional hazard keeps a Pareto tail, with the index times the power.
    rare = Model({"A": ZeroInflated(Pareto(3), 0.96)})
    found = allocate(rare, measure="ph", power=0.5, tolerance=0.002)
    assert_within_errors(found, [0.2 / 0.5])
    assert found.standalone[0] == pytest.approx(0.4, rel=1e-6)
    with pytest.raises(InputError, match="proportional hazard is infinite"):
        allocate(rare, measure="ph", power=0.3)


@pytest.mark.slow
def test_a_distortions_intervals_cover():
    model, keys = Model({"A": Gamma(0.5), "B": Gamma(2.5)}), {"measure": "wang", "loading": 1}
    total = allocate(Model({"S": Gamma(3)}), **keys, draws=1000).standalone[0]
    truth, held = total * np.array([0.5, 2.5]) / 3, [{"asset": a, "exposure": 1} for a in "AB"]
    assert_cover(
        holdings_over_seeds(model, held, range(300), 20, draws=8192, method="auto", **keys), truth
    )
    tables = (model.sample(4000, seed) for seed in range(300))
    assert_cover([of_many_rows(allocate(scenarios=rows, **keys)) for rows in tables], truth)


@pytest.mark.slow
def test_a_shortfall_of_losses_with_atoms():
    keys = {"measure": "shortfall", "loss": {"family": "asymmetric", "alpha": 1}, "threshold": 0}
    model = Model.from_dict(insurer()["model"])
    rows = pd.DataFrame(model.sample(60_000, 0), columns=model.assets)
    assert_agree(allocate(model, **keys, draws=40_000), allocate(scenarios=rows, **keys))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"portfolio": {"positions": [BOOK[2] | {"limit": -10}]}}, "limit must be above 0"),
        ({"portfolio": {"positions": [BOOK[2] | {"attachment": -1}]}}, "must not be negative"),
        (insurer({"family": "independence"}, horizon=2, method="line"), "may sit on an atom"),
        (insurer(method="hmc"), "Use 'line' or 'importance' or 'mc'"),
        ({"allocate": {"a": {"measure": "wang", "level": 0.9}}}, "takes no level, but a loading"),
        ({"allocate": {"a": {"measure": "dual", "power": 0.5}}}, "power of 1 or more"),
    ],
)
def test_bad_jobs_name_the_cause(change, words):
    with pytest.raises(InputError, match=words):
        run(insurer() | change)


def test_the_command_exits_with_2_on_a_variance_below_the_mean():
    frequency = {"family": "negative_binomial", "mean": 5, "variance": 4}
    job = insurer() | {"model": {"margins": {"motor": MARGINS["motor"] | {"frequency": frequency}}}}
    write_job("job.json", job)
    assert "below the mean" in riskalloc("run", "job.json", status=2).stderr
