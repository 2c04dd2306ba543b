"""The pricers against each position's own loss, and the search along lines against a fine grid."""

import numpy as np
import pytest

from riskalloc.models import Constant, Model, StudentT, TCopula
from riskalloc.models.portfolio import Portfolio
from riskalloc.models.positions import Bond, Call, Floater, Foreign, Ladder, Linear, Put, Swap
from riskalloc.models.positions.base import revalue
from riskalloc.models.positions.yield_curve import YieldCurve
from riskalloc.tasks.simulate.constructions import sampler_for
from riskalloc.tasks.simulate.curved.roots import PathTerms, Rays
from riskalloc.tasks.simulate.curved.scan import JointSearch

SCALES = {"A": 0.015, "V": 0.05, "EUR": 0.006, "y1": 0.05, "y5": 0.06, "y20": 0.05, "IG": 0.03}
MODEL = Model(
    {asset: StudentT(5, 0, scale) for asset, scale in SCALES.items()} | {"PEG": Constant(0.001)},
    TCopula(0.3 + 0.7 * np.eye(8), 6),
)
ZERO, PAR = (
    YieldCurve(x, ("y1", "y5", "y20"), (0.25, 5, 20), (3, 3.5, 4.2), x) for x in ("zero", "par")
)
MOVING = {"volatility_factor": "V"}
BOOK = [
    Call("call", "A", 50, 100, 105, 0.1, 0.3, rate=0.03, dividend_yield=0.01, **MOVING),
    Put("put", "A", -70, 100, 80, 0.02, 0.4, volatility_power=1.8, volatility_prior=0.1, **MOVING),
    Put("prior", "A", 20, 100, 100, 2, 0.2, volatility_prior=0.03),
    Put("expiring", "A", 20, 100, 99, 0.003, 0.2, **MOVING),
    Put("american", "A", 30, 100, 110, 0.5, 0.25, rate=0.05, exercise="american", **MOVING),
    Linear("share", "A", -2000),
    Ladder("ladder", "A", (-0.1, 0, 0.02), (-300, 0, 100)),
    Bond("bond", "zero", curve=ZERO, maturity=27.3, face=1e4, coupon=0.05, spread_factor="IG"),
    Bond("bill", "par", curve=PAR, maturity=0.002, face=1e4, coupon=0),
    Swap("swap", "par", curve=PAR, maturity=12.1, notional=-2e4, fixed_rate=0.04),
    Floater("note", "par", curve=PAR, maturity=4.2, face=1e4, spread=0.01, spread_factor="IG"),
    Foreign.of(Linear("abroad", "A", 3000), "EUR"),
    Foreign.of(Linear("future", "A", -1000), "EUR", hedged=True),
    Foreign.of(Call("pegged", "A", 10, 100, 90, 1, 0.3, volatility_factor="PEG"), "EUR"),
    Foreign.of(Bond("bund", "zero", curve=ZERO, maturity=8, face=5e3, coupon=0.02), "EUR"),
]


def plain_losses(portfolio, draws):
    true = draws.copy()
    if "PEG" in portfolio.assets:
        true[:, portfolio.assets.index("PEG")] = 0.001
    return revalue(portfolio.positions, portfolio.assets, true)


@pytest.mark.parametrize("stretch", [1, 8])
def test_every_family_loses_what_its_positions_do(stretch):
    sampler = sampler_for(portfolio := Portfolio.holding(MODEL, BOOK))
    draws = stretch * sampler.assets.draw(np.random.default_rng(1), 2000)[0]
    wanted = plain_losses(portfolio, draws)
    errors = np.abs(sampler.map.losses(draws) - wanted) / (
        np.abs(wanted) + sampler.map.spreads + 1e-3
    )
    assert np.quantile(errors, 0.99, axis=0).max() < sampler.map.relative_error * stretch**2
    assert np.allclose(sampler.map.pricer.totals(draws)[0], wanted.sum(axis=1), 1e-4, 0.05)


def test_the_gradient_is_that_of_the_total():
    sampler = sampler_for(portfolio := Portfolio.holding(MODEL, BOOK))
    draws = sampler.assets.draw(np.random.default_rng(2), 200)[0]
    found, scales = np.zeros(draws.shape), np.linspace(1, 2, len(draws))
    totals = sampler.map.pricer.add_gradients(draws, scales, found)
    ends = [
        [plain_losses(portfolio, draws + side * step).sum(axis=1) for side in (1, -1)]
        for step in 1e-7 * np.eye(draws.shape[1])
    ]
    wanted = np.array([(up - down) / 2e-7 * scales for up, down in ends]).T
    assert np.allclose(found, wanted, 1e-4, 1e-4 * np.abs(wanted).max(axis=0) + 1e-9)
    assert np.allclose(totals, plain_losses(portfolio, draws).sum(axis=1), atol=1e-3)


def butterfly(width, expiry):
    legs = zip((-1, 2, -1), 101 + width * np.array([-1, 0, 1]), strict=True)
    return [Call(f"{k}", "A", 1e3 * x, 100, k, expiry, 0.2, **MOVING) for x, k in legs]


@pytest.mark.parametrize(
    "book",
    [
        BOOK,
        [
            *butterfly(0.1, 0.0041),
            Linear("rate", "y5", 20),
            Call("c", "A", 1, 100, 100, 1, 0.2, **MOVING),
        ],
        [
            Foreign.of(Ladder("spike", "A", (-1, 0.01, 0.011, 0.012, 1), (0, 0, -90, 0, 0)), "EUR"),
            Linear("s", "V", 30),
        ],
    ],
)
def test_the_search_finds_every_root_that_a_fine_grid_does(book):
    sampler, rng = sampler_for(Portfolio.holding(MODEL, book)), np.random.default_rng(3)
    threshold = np.quantile(sampler.draw(rng, 20_000)[1], 0.99)
    base, scales = sampler.daily.points(rng, 60)
    movements = sampler.daily.correlation[[0, 5 if book is BOOK else 1]].astype(np.float32)
    rays = Rays(base, scales, movements, np.arange(60) % 2, PathTerms.none(base.shape[1]))
    search = JointSearch(sampler.daily.losses.table, sampler.map, np.linspace(-6, 6, 5))
    rows, places = search.passes(rays, threshold)
    grid, several = np.linspace(-6, 6, 4001), 0
    for line in range(60):
        points = base[line] + np.outer(grid, movements[line % 2])
        above = sampler.losses_at(points, np.full(len(grid), scales[line]))[1] > threshold
        wanted, own = grid[np.flatnonzero(np.diff(above))], places[rows == line]
        assert len(own) % 2 == 0
        assert all(np.abs(own - place).min() < 0.005 for place in wanted)
        several += len(wanted) > 1
    assert several or book is BOOK
    finite = np.isfinite(places)
    _, gradients, totals = search.evaluate(rays, rows[finite], places[finite])
    slopes = np.sum(gradients * movements[rows[finite] % 2], axis=1)
    assert np.quantile(np.abs((totals - threshold) / slopes), 0.9) < 1e-4


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_options_of_any_terms_have_their_formulas_losses_and_slopes(exercise):
    rng, book = np.random.default_rng(4), []
    for number in range(300):
        family, strike = (Call, Put)[number % 2], 100 * rng.lognormal(0, 0.3)
        rate, paid = rng.choice([-0.01, 1e-4, 0.02, 0.12], 2).tolist()
        terms = strike, rng.lognormal(-1.5, 1.5), rng.lognormal(-1.3, 0.8)
        keys = {"rate": rate, "dividend_yield": paid, "exercise": exercise, **MOVING}
        book.append(family(str(number), "A", rng.normal(), 100, *terms, **keys))
    sampler = sampler_for(portfolio := Portfolio.holding(MODEL, book))
    draws = np.vstack([rng.normal(0, [0.1, 0.2], (200, 2)), [[1, 0], [0, 1], [-30, -30]]])
    assert np.allclose(sampler.map.losses(draws), plain_losses(portfolio, draws), 1e-7, 1e-6)
    draws, found = draws[:200], np.zeros((200, 2))
    sampler.map.pricer.add_gradients(draws, np.ones(200), found)
    up, down = (
        np.array([plain_losses(portfolio, draws + step).sum(axis=1) for step in side * np.eye(2)])
        for side in (1e-7, -1e-7)
    )
    assert np.allclose(found.T, (up - down) / 2e-7, 1e-4, 0.05)
