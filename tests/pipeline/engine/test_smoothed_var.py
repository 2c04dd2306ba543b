"""VaR contributions of scenarios, and other measures where rows tie."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from support import assert_within_errors, page_of

from riskalloc.data.scenarios import pieces
from riskalloc.models.measures.risk import RiskMeasure
from riskalloc.pipeline import allocate, explain, load, whatif
from riskalloc.tasks.methods.empirical import estimates
from riskalloc.tasks.methods.empirical.screening import Screen, Summary
from riskalloc.tasks.question import Question
from riskalloc.tasks.tally.blocks import Weighted

CORR = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
BETAS = CORR.sum(axis=1) / np.sqrt(CORR.sum())
VAR = {"measure": "var", "level": 0.99}


def normal(rng, count):
    return rng.standard_normal((count, 3)) @ np.linalg.cholesky(CORR).T


def table(count=5000, seed=0):
    return pd.DataFrame(normal(np.random.default_rng(seed), count), columns=list("ABC"))


def student(rng, count):
    return normal(rng, count) / np.sqrt(rng.chisquare(3, (count, 1)) / 3)


def oversampled(rng, count):
    shift = 1.2 * BETAS
    rows = normal(rng, count) + shift * (rng.random((count, 1)) < 0.5)
    return rows, 2 / (1 + np.exp(rows @ np.linalg.solve(CORR, shift) - 1.2**2 / 2))


def independent_pair(first, second, level, zero=0.0):
    """The exact contributions of two positive losses. The second is 0 with probability `zero`."""

    def mixed(function, total):
        return (1 - zero) * integrate.quad(lambda y: function(y) * second.pdf(y), 0, total)[0]

    def below(total):
        return zero * first.cdf(total) + mixed(lambda y: first.cdf(total - y), total)

    var = optimize.brentq(lambda total: below(total) - level, 0.1, 200)
    density = zero * first.pdf(var) + mixed(lambda y: first.pdf(var - y), var)
    own = mixed(lambda y: y * first.pdf(var - y), var) / density
    return np.array([var - own, own])


def options(scores):
    return np.stack([scores, 3 * np.maximum(scores - 2, 0), -0.5 * np.maximum(scores - 2.6, 0)], -1)


SKEWED = stats.gamma(8), stats.lognorm(1.1)
SELDOM = stats.gamma(2), stats.expon(scale=6)
BOOKS = {
    "normal": (normal, lambda level: BETAS * stats.norm.ppf(level)),
    "heavy": (student, lambda level: BETAS * stats.t(3).ppf(level)),
    "weighted": (oversampled, lambda level: BETAS * stats.norm.ppf(level)),
    "skewed": (
        lambda rng, count: np.column_stack([law.rvs(count, random_state=rng) for law in SKEWED]),
        lambda level: independent_pair(*SKEWED, level),
    ),
    "mostly zero": (
        lambda rng, count: np.column_stack(
            [rng.gamma(2, size=count), rng.exponential(6, count) * (rng.random(count) < 0.05)]
        ),
        lambda level: independent_pair(*SELDOM, level, zero=0.95),
    ),
    "options": (
        lambda rng, count: options(rng.standard_normal(count)),
        lambda level: options(stats.norm.ppf(level)),
    ),
}


def estimate_of(book, count, level, rng):
    drawn = BOOKS[book][0](rng, count)
    block = Weighted(*drawn) if isinstance(drawn, tuple) else Weighted(drawn, np.ones(count))
    screen = Screen.of(Question(RiskMeasure("var", (level,)), standalone=False), Summary.of(block))
    return estimates.solve(screen, screen.keep(block)).estimate


@pytest.mark.slow
@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize(
    ("count", "level", "samples"),
    [
        (250, 0.95, 400),
        (5000, 0.99, 400),
        (50_000, 0.999, 200),
        pytest.param(1_000_000, 0.995, 100, marks=pytest.mark.exhaustive),
    ],
)
def test_intervals_cover_the_exact_contributions(book, count, level, samples):
    truth, rng = BOOKS[book][1](level), np.random.default_rng(0)
    found = [estimate_of(book, count, level, rng) for _ in range(samples)]
    covered = np.mean([np.abs(x.values - truth) <= 1.96 * x.errors() + 1e-9 for x in found])
    assert covered > 0.95 - 4 * np.sqrt(0.95 * 0.05 / samples)


def test_twelve_normal_lines_are_within_a_few_percent():
    rng = np.random.default_rng(0)
    scales = rng.uniform(1, 3, 12)
    covariance = (0.25 + 0.75 * np.eye(12)) * np.outer(scales, scales)
    rows = pd.DataFrame(rng.multivariate_normal(0 * scales, covariance, 100_000)).add_prefix("L")
    truth = stats.norm.ppf(0.995) * covariance.sum(axis=1) / np.sqrt(covariance.sum())
    found = allocate(scenarios=rows, measure="var", level=0.995)
    assert_within_errors(found, truth)
    assert np.linalg.norm(found.se) < 0.05 * np.linalg.norm(truth)
    assert found.total == pytest.approx(np.sort(rows.sum(axis=1))[-501], rel=1e-12)


@pytest.mark.parametrize("method", ["empirical", "exact"])
def test_the_empirical_method_gives_the_row_at_var_in_a_what_if_too(method):
    rows = table()
    found = allocate(scenarios=rows, method=method, **VAR)
    assert_allclose(found.contribution, rows.loc[rows.sum(axis=1).nlargest(51).index[-1]])
    rows["A"] *= 2
    (change,) = whatif(found, trades={"A": 1}, hedges=0).allocations.values()
    assert_allclose(change.after.contribution, rows.loc[rows.sum(axis=1).nlargest(51).index[-1]])


def test_an_atom_keeps_its_mean_but_rounding_is_no_atom():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"A": rng.exponential(size=20_000), "B": rng.exponential(size=20_000)})
    hit = rng.random(20_000) < 0.005
    rows.loc[hit, "A"] = rng.choice([1.0, 4.0], hit.sum())
    rows.loc[hit, "B"] = 7 - rows.loc[hit, "A"]
    assert_allclose(allocate(scenarios=rows, **VAR).contribution, rows[hit].mean())
    rounded = allocate(scenarios=table(20_000).round(2), **VAR)
    assert_within_errors(rounded, BETAS * stats.norm.ppf(0.99))
    assert rounded.se.max() < 0.1


def test_a_contribution_stays_within_its_positions_range():
    for seed in range(50):
        rng = np.random.default_rng(seed)
        found = estimate_of("mostly zero", 250, 0.99, rng)
        assert (found.values >= 0).all()


def test_pieces_of_a_file_give_what_the_whole_table_gives(monkeypatch):
    whole = allocate(scenarios=table(), **VAR)
    monkeypatch.setattr(pieces, "BLOCK_VALUES", 900)
    table().sort_values("A").to_parquet("rows.parquet", row_group_size=700, index=False)
    parted = allocate(scenarios="rows.parquet", **VAR)
    assert_allclose([parted.contribution, parted.se], [whole.contribution, whole.se])


def test_every_workflow_agrees_with_the_run():
    book = pd.DataFrame({"exposure": [1.0, 2.0], "desk": ["x", "y"]}, ["A", "B"])
    keys = {"scenarios": table(), "portfolio": {"factors": ["C"]}, **VAR}
    old = allocate(holdings=book, out="old.zarr", splits=True, **keys)
    new = allocate(holdings=book.assign(exposure=[1.5, 2]), out="new.zarr", **keys)
    assert old.factors["contribution"].sum() == pytest.approx(old.total)
    assert_allclose(load("old.zarr")[old.name].contribution, old.contribution)
    assert old.name in page_of("old.zarr")
    for change in (whatif("old.zarr", trades={"A": 0.5}), explain("old.zarr", "new.zarr")):
        assert_allclose(change[old.name].before.contribution, old.contribution, 1e-6)
        assert_allclose(change[old.name].after.contribution, new.contribution, 1e-6)
    book = pd.DataFrame({"exposure": 1.0, "desk": ["x", "y", "x"]}, list("ABC"))
    grouped = allocate(scenarios=table(), holdings=book, by="desk", **VAR)
    summed = allocate(scenarios=table(), holdings=book, **VAR).by("desk")
    assert_allclose(grouped.contribution, summed["contribution"])


def tied_rows():
    rows = np.random.default_rng(0).poisson([1, 2, 0.3], (400, 3)).clip(0, [2, 4, 1])
    return pd.DataFrame(1.0 * rows, columns=list("ABC"))


def spectral(rows, integral):
    """Each total's mean row, weighted by the rise of the measure's cumulative weight across it."""
    groups = rows.groupby(rows.sum(axis=1))
    levels = np.r_[0, groups.size().cumsum()] / len(rows)
    return np.diff(integral(levels)) @ groups.mean().to_numpy()


def gini(levels, level=0.83, loading=0.4):
    inside = np.clip((levels - level) / (1 - level), 0, 1)
    return inside + 2 * loading * (inside**2 - inside)


@pytest.mark.parametrize(
    ("keys", "integral"),
    [
        ({"measure": "gini", "level": 0.83, "loading": 0.4}, gini),
        ({"measure": "wang", "loading": 1.5}, lambda u: stats.norm.cdf(stats.norm.ppf(u) - 1.5)),
    ],
)
def test_spectral_measures_on_tied_rows(keys, integral):
    found = allocate(scenarios=tied_rows(), **keys)
    assert_allclose(found.contribution, spectral(tied_rows(), integral))


@pytest.mark.parametrize("statistic", ["var", "es"])
def test_covar_and_coes_on_tied_rows(statistic):
    rows = tied_rows()
    rows["S"] = rows.sum(axis=1)
    # The event is the worst half of B. Rows on its edge are in it in part, so all are repeated.
    edge = np.sort(rows["B"])[199]
    above, on = rows[rows["B"] > edge], rows[rows["B"] == edge]
    event = np.vstack([np.repeat(above, len(on), 0), np.repeat(on, 200 - len(above), 0)])
    worst = np.sort(event, axis=0)[len(event) * 7 // 10 - 1 :]
    found = allocate(
        scenarios=tied_rows(),
        event=[{"asset": "B", "level": 0.5}],
        statistic={"measure": statistic, "level": 0.7},
    )
    expected = worst[0] if statistic == "var" else worst[1:].mean(axis=0)
    assert_allclose([*found.contribution, found.portfolio_statistic], expected)
