"""Every method under the skew-t copula, against quadrature and plain simulation with SciPy."""

from functools import cache

import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_agree, assert_cover, assert_within_errors, estimates_over_seeds

from riskalloc.models import Model, SkewTCopula, StudentT
from riskalloc.models.portfolio import Portfolio
from riskalloc.pipeline import allocate

pytestmark = pytest.mark.filterwarnings("ignore::riskalloc.pipeline.AllocationWarning")

DF, RHO, SKEW, LAWS = 8, 0.5, np.array([0.8, 0.6]), (stats.t(5), stats.t(7, 0.1, 1.5))
PAIR = Model(
    {"A": StudentT(5), "B": StudentT(7, 0.1, 1.5)}, SkewTCopula([[1, RHO], [RHO, 1]], DF, SKEW)
)
BOOKS = {"long": (1, 1), "short": (-1, -1), "hedged": (1, -0.6)}


@cache
def grid():
    """Latent points, each asset's loss at them, and the joint density's mass in each cell."""
    u = np.linspace(-6, 6, 3001)
    y, corr = np.sinh(u), np.array([[1, RHO], [RHO, 1]])
    points, slant = np.stack(np.meshgrid(y, y, indexing="ij"), -1), np.linalg.solve(corr, SKEW)
    squares = np.sum(points @ np.linalg.inv(corr) * points, -1)
    reading = points @ slant * np.sqrt((DF + 2) / (DF + squares) / (1 - SKEW @ slant))
    mass = (1 + squares / DF) ** (-DF / 2 - 1) * stats.t.cdf(reading, DF + 2)
    mass *= np.outer(np.cosh(u), np.cosh(u))
    mass /= mass.sum()
    losses = []
    for law, own in zip(LAWS, (mass.sum(1), mass.sum(0)), strict=True):
        below, above = np.cumsum(own) - own / 2, np.cumsum(own[::-1])[::-1] - own / 2
        losses.append(np.where(below < above, law.ppf(below), law.isf(above)))
    return losses, mass


@cache
def truth(book, measure, level):
    (first, second), mass = grid()
    first, second = first * BOOKS[book][0], second * BOOKS[book][1]
    order = np.argsort(second)
    second, mass, rows = second[order], mass[:, order], np.arange(len(first))
    above = [np.cumsum(x[:, ::-1], 1)[:, ::-1] - x / 2 for x in (mass, mass * second)]

    def beyond(total, table):
        places = np.interp(total - first, second, rows).clip(0, len(rows) - 1.0001)
        k = places.astype(int)
        return table[rows, k] + (places - k) * (table[rows, k + 1] - table[rows, k])

    var = optimize.brentq(lambda s: beyond(s, above[0]).sum() - (1 - level), 0, 100)
    if measure == "es":
        return np.array([beyond(var, above[0]) @ first, beyond(var, above[1]).sum()]) / (1 - level)
    share = np.average(first, 0, beyond(var - 0.01, above[0]) - beyond(var + 0.01, above[0]))
    return np.array([share, var - share])


def held(book):
    return dict(zip("AB", BOOKS[book], strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize("measure", ["var", "es"])
def test_lines_match_quadrature(book, measure):
    found = allocate(PAIR, held(book), measure=measure, level=0.999, tolerance=0.001)
    assert found.method == "line"
    assert_within_errors(found, truth(book, measure, 0.999), 2e-4 * found.total)


@pytest.mark.slow
@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize(
    ("method", "measure"),
    [
        *((method, "es") for method in ("mc", "importance", "gibbs", "hmc", "smc")),
        *((method, "var") for method in ("mh", "smc")),
    ],
)
def test_the_other_methods_match_it_too(book, method, measure):
    found = allocate(PAIR, held(book), measure=measure, level=0.99, method=method, tolerance=0.01)
    assert_within_errors(found, truth(book, measure, 0.99), 2e-4 * found.total)


@pytest.mark.slow
@pytest.mark.parametrize(("book", "measure"), [("short", "es"), ("hedged", "var")])
def test_the_lines_intervals_cover(book, measure):
    portfolio = Portfolio.of(PAIR, np.array(BOOKS[book], float))
    estimates = estimates_over_seeds(
        portfolio, range(400), 20, measure=measure, level=0.99, draws=4096
    )
    assert_cover(estimates, truth(book, measure, 0.99))


@pytest.mark.slow
@pytest.mark.parametrize("signs", [[1], [-1], [1, -1]])
def test_a_larger_book_with_controls_agrees_with_other_methods(signs):
    loadings = np.linspace(0.4, 0.85, 24)
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    margins = {f"A{k}": StudentT(4 + k % 5, 0, 1 + k / 20) for k in range(24)}
    model = Model(margins, SkewTCopula(corr, 12, 0.85 * loadings))
    book = dict(zip(margins, np.resize(signs, 24).tolist(), strict=True))
    for measure, other in (("es", "importance"), ("es", "gibbs"), ("var", "mh")):
        keys = {"measure": measure, "level": 0.99}
        lines = allocate(model, book, **keys, tolerance=0.003)
        assert_agree(lines, allocate(model, book, **keys, method=other, tolerance=0.02))
