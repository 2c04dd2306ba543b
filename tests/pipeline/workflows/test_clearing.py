"""Members as single losses: `by`, the asymmetric loss, margins and the default fund."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from normal_laws import CORR, ES, MEANS, SCALES, normal_model
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import (
    assert_agree,
    assert_within_errors,
    page_of,
    real_data,
    riskalloc,
    synthetic_prices,
    write_job,
)

from riskalloc.models import GaussianCopula, InputError, Model, Normal
from riskalloc.pipeline import allocate, fit, load, run

pytestmark = pytest.mark.filterwarnings("ignore::riskalloc.pipeline.AllocationWarning")

MATRIX = pd.DataFrame(
    [[3, -1, 0, 2], [-2, 2, 1, 0], [0, 1, -3, -1], [-1, -2, 2, -1]],
    pd.Index(["North", "East", "South", "West"], name="member"),
    list("ABCD"),
)  # every contract has two sides
OPEN = MATRIX[:3]
CENTRES = MATRIX.to_numpy() @ MEANS
COVARIANCE = MATRIX.to_numpy() @ (CORR * np.outer(SCALES, SCALES)) @ MATRIX.to_numpy().T
DEVIATIONS = np.sqrt(np.diag(COVARIANCE))


def members_model(count=4):
    """The members' own normal law."""
    margins = dict(zip(MATRIX.index[:count], map(Normal, CENTRES, DEVIATIONS), strict=False))
    correlation = COVARIANCE / np.outer(DEVIATIONS, DEVIATIONS)
    return Model(margins, GaussianCopula(correlation[:count, :count]))


def shortfall(alpha, **keys):
    loss = {"family": "asymmetric", "gain": 0.5, "alpha": alpha}
    return {"measure": "shortfall", "loss": loss, "threshold": 0, **keys}


def exact_shares(alpha):
    """Each term is a normal partial moment, so SciPy can solve the problem itself."""
    rows = np.array([*np.eye(4), *(np.isin(range(4), pair) for pair in combinations(range(4), 2))])
    weights, spreads = np.r_[[1] * 4, [alpha] * 6], np.sqrt(np.diag(rows @ COVARIANCE @ rows.T))

    def slack(shares):
        means = rows @ (CENTRES - shares)
        excess = means * stats.norm.cdf(means / spreads) + spreads * stats.norm.pdf(means / spreads)
        return -weights @ (means + excess) / 2

    constraint = {"type": "ineq", "fun": slack}
    return optimize.minimize(
        np.sum, np.ones(4), method="SLSQP", constraints=constraint, tol=1e-13
    ).x


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0, 1])
def test_the_asymmetric_shortfall_of_members(alpha):
    truth, keys = exact_shares(alpha), shortfall(alpha)
    found = allocate(normal_model(), MATRIX, by="member", **keys)
    assert found.positions == tuple(MATRIX.index)
    assert_within_errors(found, truth, 1e-5)
    assert_within_errors(allocate(members_model(), **keys), truth, 1e-5)
    rows = pd.DataFrame(normal_model().sample(20_000, 0), columns=list("ABCD"))
    assert_within_errors(allocate(None, MATRIX, scenarios=rows, by="member", **keys), truth, 1e-5)


@pytest.mark.parametrize(
    "keys",
    [
        {"measure": "es", "level": 0.99, "net_of_mean": True},
        {"measure": "var", "level": 0.99, "statistic": {"measure": "es", "level": 0.9}},
        {"event": {"asset": "East", "level": 0.99}, "statistic": {"measure": "var", "level": 0.95}},
        {"event": {"weights": {"North": 1, "South": -1}, "min": 15}},
    ],
    ids=["euler", "statistic", "covar", "event"],
)
def test_groups_answer_as_assets_with_their_law_would(keys):
    found = allocate(normal_model(), OPEN, by="member", draws=30_000, out="a.zarr", **keys)
    twin = allocate(members_model(3), draws=30_000, **keys)
    assert found.positions == twin.positions
    assert_agree(found, twin)
    assert load("a.zarr")[found.name].to_dict() == found.to_dict()


def test_a_long_file_is_the_matrix():
    MATRIX.rename_axis(None).assign(Total=0).to_csv("matrix.csv")
    long = OPEN.rename_axis(columns="asset").stack().rename("exposure").reset_index()
    long.to_csv("long.csv", index=False)
    pulls = COVARIANCE[:3, :3].sum(axis=1)
    found = allocate(normal_model(), "long.csv", by="Member")
    assert_allclose(found.contribution, CENTRES[:3] + ES * pulls / np.sqrt(pulls.sum()))
    whole = allocate(normal_model(), "matrix.csv", group_by="member", group_standalone=True)
    assert_allclose(whole.by("member")["standalone"][MATRIX.index], CENTRES + ES * DEVIATIONS)
    with pytest.raises(InputError, match="no column 'desk'"):
        allocate(normal_model(), "matrix.csv", by="desk")
    with pytest.raises(InputError, match="'E' has no margin"):
        allocate(normal_model(), MATRIX.assign(E=1))


def test_files_that_could_be_misread_are_refused():
    Path("matrix.csv").write_text("member,A,B\nNorth,1,n/a\nSouth,,2\n")
    with pytest.raises(InputError, match="line 2, column 'B': 'n/a' is no amount"):
        allocate(normal_model(), "matrix.csv")
    Path("margins.csv").write_text("scale,loc\n1.5,0.1\n2.5,0.2\n")
    margins = {"file": "margins.csv", "family": "normal", "scale": "scale"}
    with pytest.raises(InputError, match="Name the asset in the first column"):
        fit({"model": {"margins": margins, "copula": {"family": "independence"}}})


@pytest.mark.slow
def test_margins_and_the_fund_from_files():
    names = list("ABCD")
    pd.DataFrame({"m": MEANS, "unit": SCALES / 4, "price": 4}, names).to_csv("margins.csv")
    pd.DataFrame(CORR, names, names).iloc[::-1].to_csv("corr.csv")
    MATRIX.to_csv("matrix.csv")
    margins = {"file": "margins.csv", "family": "normal", "loc": "M", "scale": ["unit", "price"]}
    job = {
        "model": {"margins": margins, "copula": {"family": "gaussian", "corr": "corr.csv"}},
        "portfolio": {"holdings": "matrix.csv"},
        "clearing": {"multiplier": 1.5, "systemic_level": 0.95},
    }
    write_job("job.json", job)
    assert (
        "Default fund"
        in riskalloc("run", "job.json", "--out", "a.zarr", "--export", "a.xlsx").stdout
    )
    usual = load("a.zarr").clearing.fund
    result = run(job | {"clearing": job["clearing"] | {"cover": "emir"}}, out="a.zarr")
    assert "the members' margins" in result.reused
    margin = np.abs(CENTRES) + stats.norm.ppf(0.99) * DEVIATIONS
    beyond = np.sort(CENTRES + stats.norm.isf(1 / 7500) * DEVIATIONS - margin)[::-1]
    assert usual == pytest.approx(1.5 * beyond[:2].sum())
    clearing, frame = result.clearing, result.clearing.to_frame()
    assert clearing.fund == pytest.approx(1.5 * max(beyond[0], beyond[1:3].sum()))
    assert_allclose(frame["fund_by_margin"], clearing.fund * margin / margin.sum())
    shares = exact_shares(0) / exact_shares(0).sum()
    assert (
        abs(frame["fund_by_shortfall"] - clearing.fund * shares) < 4 * frame["fund_by_shortfall_se"]
    ).all()
    assert load("a.zarr").to_dict()["clearing"] == clearing.to_dict()
    assert clearing.to_dict()["margin"] == pytest.approx(margin)
    assert "Margins and the default fund" in (page := page_of("a.zarr"))
    assert page.index("default fund") < page.index("shortfall risk")
    assert len(pd.read_excel("a.xlsx", "clearing")) == 4

    losses = np.random.default_rng(0).multivariate_normal(CENTRES, COVARIANCE, 2_000_000)
    owed = losses.clip(0)
    system, distressed = owed.sum(axis=1), losses > CENTRES + stats.norm.ppf(0.95) * DEVIATIONS
    usual = np.quantile(system, 0.95)
    changes = [np.quantile(system[rows], 0.95) - usual for rows in distressed.T]
    for name, truth in (
        ("marginal_es", owed[system > usual].mean(axis=0)),
        ("delta_covar", changes),
    ):
        assert (abs(frame[name] - truth) < 4.5 * frame[f"{name}_se"]).all()  # both are simulated


def test_a_stress_test_beside_groups_is_still_by_position():
    prices = synthetic_prices(4, 200).set_axis(list("ABCD"), axis=1)
    start, end = map(str, prices.index[[0, 150]].date)
    job = {"data": {"prices": prices}, "stress": {"past": {"start": start, "end": end}}}
    job |= {"portfolio": {"holdings": OPEN, "group_by": ["member"]}}
    table = {"measure": "es", "level": 0.9, "draws": 4096}
    plain = run(job | {"allocate": {"es": table}})
    run(job | {"allocate": {"es": table | {"by": "member"}, "other": table}}, out="a.zarr")
    found = load("a.zarr")
    assert found.stress["past"].stressed["es"].total == plain.stress["past"].stressed["es"].total
    assert found.warnings == plain.warnings


def test_too_few_draws_of_the_system_name_their_key():
    job = {"model": normal_model(), "portfolio": {"holdings": MATRIX}, "clearing": {"draws": 2000}}
    assert any("raise `draws`" in text for text in run(job).clearing.warnings)


def test_margins_from_scenarios_are_their_quantiles():
    rows = pd.DataFrame(normal_model().sample(10_000, 0), columns=list("ABCD"))
    settings = {"fund_level": 0.995, "both_sides": False}
    job = {"data": {"scenarios": rows}, "portfolio": {"holdings": MATRIX}, "clearing": settings}
    frame = run(job).clearing.to_frame()
    quantiles = np.quantile(rows @ MATRIX.T, [0.99, 0.995], axis=0, method="inverted_cdf")
    assert_allclose(frame[["margin", "stressed_loss"]].T, quantiles)


@pytest.mark.slow
def test_the_clearing_house_of_armenti_and_others():
    """The published figures rest on 100,000 draws, and ours on as many."""
    folder = real_data("clearing_house")
    margins = {"family": "student_t", "df": "Nu", "scale": ["Coef", "UDL value"]}
    keys = {"by": "member", "nonnegative": True, "draws": 100_000}
    job = {
        "model": {
            "margins": margins | {"file": str(folder / "underlyings.csv")},
            "copula": {"family": "t", "df": 6, "corr": str(folder / "correlations.csv")},
        },
        "portfolio": {"holdings": str(folder / "positions.csv")},
        "clearing": {},
        "allocate": {"l1": shortfall(0, **keys), "l3": shortfall(1, **keys)},
    }
    result = run(job)
    for name, found in result.allocations.items():
        published = pd.read_csv(folder / f"published_{name}.csv", index_col=0).iloc[:, 0]
        gaps = found.contribution - published[list(found.positions)]
        assert np.linalg.norm(gaps) < 3 * np.sqrt(2) * np.linalg.norm(found.se)
        assert abs(gaps.sum()) < 4 * np.sqrt(2) * found.total_se
    published = pd.read_csv(folder / "published_margins.csv", index_col=0).iloc[:, 0]
    gaps = result.clearing.to_frame()["margin"] - published
    assert np.linalg.norm(gaps) < 0.008 * np.linalg.norm(published)


def test_the_fund_covers_the_two_largest_members_by_default():
    Path("members.csv").write_text("member,X,Y\nN,110,0\nS,0,90\nE,-55,-45\nW,-55,-45\n")
    model = Model({"X": Normal(), "Y": Normal()})
    found = run({"model": model, "portfolio": {"holdings": "members.csv"}, "clearing": {}}).clearing
    assert found.covered == ("N", "S")
    assert found.fund == pytest.approx(200 * (stats.norm.isf(1 / 7500) - stats.norm.ppf(0.99)))
