"""What each result draws in a notebook is what its table holds."""

from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from riskalloc.data import demo_portfolio
from riskalloc.models import InputError, Model, Normal
from riskalloc.pipeline import allocate, backtest, explain, fit, run, whatif

PRICES, HOLDINGS = demo_portfolio(6, 300)
HOLDINGS["sector"] = ["$x^$", "<b>"] * 3
JOB = {
    "data": {"prices": PRICES},
    "portfolio": {"holdings": HOLDINGS, "group_by": "sector"},
    "allocate": {"es": {"measure": "es", "level": 0.9, "tolerance": 0.02}},
    "stress": {"fall": {"shocks": {"SYN001": -0.1}}},
    "backtest": {"window": 250, "refit_every": 50},
}


@pytest.fixture(autouse=True)
def drawn_off_screen():
    mpl.use("agg")
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()  # fails if a label is taken for a formula
    pyplot.close("all")


@pytest.fixture(scope="module")
def result():
    return run(JOB)


def widths(axes):
    return [bar.get_width() for bar in axes.patches]


def test_the_largest_contributions_and_stressed_losses(result):
    assert widths(result["es"].plot(top=5)) == sorted(result["es"].contribution)[-5:]
    (axes,) = result.plot(by="sector")
    assert widths(axes) == sorted(result["es"].by("sector")["contribution"])
    stress = result.stress["fall"]
    assert sum(widths(stress.plot())) == pytest.approx(stress.total)


def test_a_trade_and_its_explanation(result):
    changes = whatif(result, trades={"SYN002": 5e6}, hedges=0)
    (axes,), change = changes.plot(), changes["es"]
    assert sum(widths(axes)[:6]) == pytest.approx(change.before.total)
    assert sum(widths(axes)[6:]) == pytest.approx(change.after.total)
    assert len(widths(change.plot(by="sector"))) == 4
    explanations = explain(run(JOB | {"fit": {"as_of": "2021-01-29"}}), result)
    (axes,) = explanations.plot()
    assert sum(widths(axes)) == pytest.approx(explanations["es"].difference.total)
    for part in (change, explanations["es"], result.stress["fall"]):
        page = ElementTree.fromstring(part._repr_html_())
        assert "SYN002" in "".join(page.itertext())
        assert page.find(".//b") is None


def test_a_backtest_marks_its_exceedances():
    found = backtest(JOB)
    (axes,), own = found.plot(), found["es"]
    lines = {line.get_label(): line.get_ydata() for line in axes.lines}
    assert np.array_equal(lines["VaR"], own.var)
    assert len(lines["exceedance"]) == own.exceedances > 0


def test_a_fit_shows_its_assets_or_its_tails():
    assert [sum(bar.get_height() for bar in axes.patches) for axes in fit(JOB).plot()] == [6] * 3
    losses = pd.DataFrame(np.random.default_rng(0).lognormal(size=(500, 1)), columns=["$a^$"])
    fitted = fit({"data": {"losses": losses}, "fit": {"margin": "lognormal"}})
    assert np.array_equal(fitted.plot()[0].lines[0].get_ydata(), fitted.tails["fitted_quantile"])
    with pytest.raises(InputError, match="stated"):
        fit({"model": Model({"A": Normal()})}).plot()


def test_each_split_of_a_default_fund_adds_up_to_it():
    book = [{"asset": "A", "exposure": x, "member": f"M{x}"} for x in (1, 2, -3)]
    job = {"model": Model({"A": Normal()}), "portfolio": {"positions": book}, "clearing": {}}
    clearing = run(job).clearing
    assert np.reshape(widths(clearing.plot()), (2, 3)).sum(axis=1) == pytest.approx(clearing.fund)
    clearing.export("fund.xlsx")
    assert len(pd.read_excel("fund.xlsx", "clearing")) == 3


@pytest.mark.parametrize("top", ["sector", -1])
def test_a_wrong_number_of_rows_is_named(top):
    with pytest.raises(InputError, match="top must be a number of rows"):
        allocate(Model({"A": Normal(), "B": Normal()})).plot(top)
