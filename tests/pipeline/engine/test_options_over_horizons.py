"""Options follow the compounded price, and pay out on the day that they expire."""

import numpy as np
import pytest
from revaluation import option, stock, worth
from scipy import stats
from support import assert_within_errors, synthetic_prices

from riskalloc.models import Constant, Model, Normal
from riskalloc.pipeline import allocate

DAY = 1 / 252


def tail_means(losses, level=0.975):
    """Each column's, with its standard error from 20 sections."""
    count = round(len(losses) / 20 * (1 - level))
    parts = [x[np.argsort(-x.sum(axis=1))[:count]].mean(axis=0) for x in np.split(losses, 20)]
    return np.mean(parts, axis=0), np.std(parts, axis=0, ddof=1) / np.sqrt(20)


def prices(scale):
    return 100 * np.cumprod(1 + scale * np.random.default_rng(0).standard_normal((10**6, 10)), 1)


@pytest.mark.parametrize("method", ["line", "mc"])
def test_a_sold_call_follows_the_compounded_price(method):
    later = worth("call", prices(0.03)[:, -1:], 110, 0.5 - 10 * DAY, 0.48)
    wanted, noise = tail_means(100 * (later - worth("call", 100, 110, 0.5, 0.48)))
    book = [option("A", "call", -100, 110, 0.5, 0.48)]
    found = allocate(Model({"A": Normal(0, 0.03)}), book, horizon=10, method=method)
    assert_within_errors(found, wanted, 4 * noise)


def test_shares_are_bare_once_their_put_has_expired():
    path = prices(0.019)
    put = worth("put", 100, 100, DAY, 0.3) - np.maximum(100 - path[:, 0], 0)
    wanted, noise = tail_means(1000 * np.column_stack([100 - path[:, -1], put]))
    book = [stock("A", 1e5), option("A", "put", 1000, 100, DAY)]
    found = allocate(Model({"A": Normal(0, 0.019)}), book, horizon=10)
    assert_within_errors(found, wanted, 4 * noise.max())


@pytest.mark.parametrize("method", ["auto", "fhs"])
def test_an_option_that_expires_on_the_first_day_has_that_days_risk(method):
    history, book = synthetic_prices(2), [option("SYN001", "call", -100, 100, DAY)]
    keys = {"method": method, "fit": {"model": "static"}, "level": 0.9}
    one, ten = (allocate(history, book, horizon=periods, **keys) for periods in (1, 10))
    assert abs(one.total - ten.total) < 4 * np.hypot(one.total_se, ten.total_se)


@pytest.mark.parametrize("method", ["auto", "fhs"])
def test_put_call_parity_holds_over_a_horizon(method):
    """The share is held like the options, and not kept at a constant exposure."""
    a, b = "SYN001", "SYN002"
    riskless = [stock(a, 1e5), option(a, "put", 1000, 100), option(a, "call", -1000, 100)]
    keys = {"method": method, "horizon": 10, "tolerance": 0.02, "absolute_tolerance": 100}
    with_them, alone = (
        allocate(synthetic_prices(2), [*own, stock(b, 1e3)], **keys) for own in (riskless, [])
    )
    assert abs(with_them.total - alone.total) < 4 * np.hypot(with_them.total_se, alone.total_se)
    assert with_them.total_se < 0.25 * alone.total  # a summed share would add several times that


def test_an_events_level_is_found_where_lines_do_not_apply():
    """The sold call expires on the first day, so beyond its VaR is beyond that day's 90% move."""
    book = [option("A", "call", -1, 100, DAY)]
    keys = {"event": [{"asset": "A", "level": 0.9}], "horizon": 2}
    found = allocate(Model({"A": Normal(0, 0.02)}), book, **keys)
    wanted = 2 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1 - worth("call", 100, 100, DAY, 0.3)
    assert_within_errors(found, [wanted], 4 * 2 * 0.3 / 2**11 / 0.175)  # the level's own error


def test_a_certain_return_compounds_until_the_expiry():
    book = [option("A", "call", 1, 100, 3 * DAY), stock("A", 100)]
    found = allocate(Model({"A": Constant(-0.1)}), book, horizon=5)
    wanted = [worth("call", 100, 100, 3 * DAY, 0.3) - 100 * (1.1**3 - 1), 100 * (1 - 1.1**5)]
    assert found.contribution == pytest.approx(wanted)


def test_shares_with_no_option_are_still_summed():
    found = allocate(Model({"A": Normal(0, 0.03)}), {"A": 1}, measure="var", horizon=9)
    assert_within_errors(found, [0.09 * stats.norm.ppf(0.975)])


@pytest.mark.parametrize("measure", ["var", "es"])
@pytest.mark.parametrize("shares", [1e5, 0], ids=["steered", "two sides"])
def test_lines_carry_the_options_that_expire_on_the_way(measure, shares):
    paths, rng = [], np.random.default_rng(5)
    for _ in "AB":
        paths.append(100 * np.cumprod(1 + 0.02 * rng.standard_normal((10**6, 10)), 1))
    sold = [
        (kind, worth(kind, paths[0][:, -1], 100, 0.1 - 10 * DAY, 0.3)) for kind in ("call", "put")
    ]
    columns = [300 * (later - worth(kind, 100, 100, 0.1, 0.3)) for kind, later in sold]
    columns.append(150 * (np.maximum(99 - paths[1][:, 3], 0) - worth("put", 100, 99, 4 * DAY, 0.3)))
    columns.append(shares * (1 - paths[1][:, -1] / 100))
    losses = np.column_stack(columns)
    book = [option("A", kind, -300, 100, 0.1) for kind in ("call", "put")]
    book += [option("B", "put", -150, 99, 4 * DAY), stock("B", shares)]
    model = Model({"A": Normal(0, 0.02), "B": Normal(0, 0.02)})
    found = allocate(model, book, measure=measure, level=0.975, horizon=10, method="line")
    wanted, noise = tail_means(losses)
    if measure == "var":
        near = losses[np.argsort(-losses.sum(axis=1))[24_000:26_000]]
        wanted, noise = near.mean(axis=0), near.std(axis=0) / np.sqrt(2000) + noise
    assert_within_errors(found, wanted, 4 * noise.max())
    assert not shares or found.diagnostics["effective_draws"] > 0.2 * found.draws
