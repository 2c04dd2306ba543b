"""Values, sensitivities and losses of options, bonds and swaps, against QuantLib."""

import datetime

import numpy as np
import pytest
import QuantLib as ql

from riskalloc.data.holdings.expiries import coupon_times
from riskalloc.models.positions import Bond, Call, Floater, Put, Swap, position_from
from riskalloc.models.positions.foreign import Foreign
from riskalloc.models.positions.yield_curve import YieldCurve

TODAY, DAYS, NO_HOLIDAYS = ql.Date(14, 3, 2024), ql.Actual365Fixed(), ql.NullCalendar()
TENORS = 1, 2, 5, 10, 30
CURVE = YieldCurve("GOV", tuple(f"y{x}" for x in TENORS), TENORS, (5.0, 4.6, 4.1, 4.2, 4.5))


@pytest.fixture(autouse=True)
def valuation_date():
    ql.Settings.instance().evaluationDate = TODAY


def their_option(side, strike, days, american, *, spot=100.0, volatility=0.3, rate=0, paid=0):
    def flat(level):
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, level, DAYS))

    surface = ql.BlackConstantVol(TODAY, NO_HOLIDAYS, volatility, DAYS)
    quote, surface = ql.QuoteHandle(ql.SimpleQuote(spot)), ql.BlackVolTermStructureHandle(surface)
    process = ql.BlackScholesMertonProcess(quote, flat(paid), flat(rate), surface)
    end = TODAY + days
    exercise = ql.AmericanExercise(TODAY, end) if american else ql.EuropeanExercise(end)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(int(side), strike), exercise)
    engine = ql.BjerksundStenslandApproximationEngine if american else ql.AnalyticEuropeanEngine
    option.setPricingEngine(engine(process))
    return option, process


@pytest.mark.parametrize("family", [Call, Put])
@pytest.mark.parametrize("american", [False, True])
@pytest.mark.parametrize(("strike", "days"), [(80, 30), (100, 91), (125, 400), (60, 700)])
@pytest.mark.parametrize(("rate", "paid"), [(0.05, 0.0), (0.02, 0.06), (0.04, 0.04)])
def test_an_option_has_quantlibs_value_greeks_and_loss(family, american, strike, days, rate, paid):
    def theirs(days=days, **moved):
        return their_option(family.side, strike, days, american, rate=rate, paid=paid, **moved)[0]

    terms = {"rate": rate, "dividend_yield": paid, "volatility_factor": "V", "period": 1 / 365}
    exercise = "american" if american else "european"
    ours = family("p", "A", 10, 100, strike, days / 365, 0.3, exercise=exercise, **terms)
    assert ours.value == pytest.approx(10 * theirs().NPV(), abs=1e-6)
    delta = (theirs(spot=100.01).NPV() - theirs(spot=99.99).NPV()) / 0.02
    vega = (theirs(volatility=0.3001).NPV() - theirs(volatility=0.2999).NPV()) / 0.02
    assert ours.sensitivities == pytest.approx({"delta": 1000 * delta, "vega": 10 * vega}, abs=1e-3)
    after = theirs(days - 1, spot=93.0, volatility=0.36).NPV()
    assert ours.loss(np.array(0.07), np.array(-0.2)) == pytest.approx(
        ours.value - 10 * after, abs=1e-6
    )


def test_an_american_put_is_near_its_value_on_a_fine_tree():
    option, process = their_option(-1, 105, 182, True, rate=0.06)
    option.setPricingEngine(ql.BinomialVanillaEngine(process, "lr", 1001))
    ours = Put("p", "A", 1, 100, 105, 182 / 365, 0.3, rate=0.06, exercise="american")
    european = Put("p", "A", 1, 100, 105, 182 / 365, 0.3, rate=0.06)
    assert (
        european.premium + 0.2 < ours.premium < option.NPV() < 1.02 * ours.premium
    )  # a lower bound


def their_curve(falls=0.0, spread=0.0):
    rates = (np.array(CURVE.rates) - falls) / 100 + spread
    dates = [TODAY + 365 * years for years in (0, *TENORS, 60)]
    curve = ql.ZeroCurve(dates, [rates[0], *rates, rates[-1]], DAYS, NO_HOLIDAYS)
    return ql.YieldTermStructureHandle(curve)


def their_schedule(maturity, frequency):
    end, period = (
        ql.Date(maturity.day, maturity.month, maturity.year),
        ql.Period(12 // frequency, ql.Months),
    )
    start, rule = (
        NO_HOLIDAYS.advance(end, -45, ql.Years, ql.Unadjusted, True),
        ql.DateGeneration.Backward,
    )
    return ql.Schedule(start, end, period, NO_HOLIDAYS, ql.Unadjusted, ql.Unadjusted, rule, True)


def dated(family, maturity, frequency, **terms):
    payments = coupon_times(maturity, TODAY.ISO(), frequency)
    schedule = {"maturity": payments[-1], "payments": payments, "frequency": frequency}
    return family("p", "GOV", curve=CURVE, period=1e-12, **schedule, **terms)


@pytest.mark.parametrize("frequency", [1, 2, 4])
@pytest.mark.parametrize("maturity", ["2024-05-15", "2029-02-28", "2034-03-14", "2058-08-30"])
def test_a_bond_has_quantlibs_value_interest_dv01_and_loss(maturity, frequency):
    maturity = datetime.date.fromisoformat(maturity)
    schedule = their_schedule(maturity, frequency)
    bond = ql.FixedRateBond(
        0, 1e6, schedule, [0.045], ql.ActualActual(ql.ActualActual.ISMA, schedule)
    )

    def worth(falls=0.0, spread=0.0):
        bond.setPricingEngine(ql.DiscountingBondEngine(their_curve(falls, spread)))
        return bond.NPV()

    ours = dated(Bond, maturity, frequency, face=1e6, coupon=0.045, spread_factor="IG")
    assert ours.value == pytest.approx(worth(), rel=1e-10)
    assert 100 * ours.accrued == pytest.approx(bond.accruedAmount(TODAY), abs=1e-9)
    dv01 = (worth(0.001) - worth(-0.001)) * 5
    assert ours.sensitivities == pytest.approx({"dv01": dv01, "spread_dv01": dv01}, rel=1e-6)
    falls = np.array([0.3, -0.2, -0.5, 0.1, -1.0])
    moved = ours.loss(*falls[: len(ours.tenors)], np.array(-0.4))
    assert moved == pytest.approx(worth() - worth(falls, 0.004), abs=1e-3)
    worth(spread=0.0175)
    assert ours.priced(bond.cleanPrice() / 100).spread == pytest.approx(0.0175, abs=1e-9)


def floating_leg(maturity, frequency, curve, margin):
    """Its index has a fixing of 5% for the coupon that is running."""
    schedule, count = their_schedule(maturity, frequency), ql.SimpleDayCounter()
    tenor = ql.Period(12 // frequency, ql.Months)
    index = ql.IborIndex(
        "I", tenor, 0, ql.USDCurrency(), NO_HOLIDAYS, ql.Unadjusted, False, count, curve
    )
    index.addFixing(schedule.previousDate(TODAY), 0.05, True)
    return ql.IborLeg([1e6], schedule, index, count, ql.Unadjusted, spreads=[margin]), schedule


def test_a_swap_has_quantlibs_value_and_loss():
    maturity = datetime.date(2031, 7, 10)

    def worth(falls=0.0):
        leg, schedule = floating_leg(maturity, 2, curve := their_curve(falls), 0.0)
        swap = ql.Swap(leg, ql.FixedRateLeg(schedule, ql.SimpleDayCounter(), [1e6], [0.04]))
        swap.setPricingEngine(ql.DiscountingSwapEngine(curve))
        return swap.NPV()

    ours = dated(Swap, maturity, 2, notional=1e6, fixed_rate=0.04, fixing=0.05)
    falls = np.array([0.3, -0.2, -0.5, 0.1, 0])
    assert ours.value == pytest.approx(worth(), abs=1e-3)
    assert ours.sensitivities == pytest.approx({"dv01": (worth(0.001) - worth(-0.001)) * 5})
    assert ours.loss(*falls[:4]) == pytest.approx(worth() - worth(falls), abs=1e-3)


def test_a_floater_has_quantlibs_value_and_the_duration_of_its_spread_alone():
    maturity = datetime.date(2029, 4, 10)

    def worth(falls=0.0, spread=0.012):
        leg, schedule = floating_leg(maturity, 4, their_curve(falls), 0.008)
        flows = [*leg, ql.SimpleCashFlow(1e6, schedule.endDate())]
        return ql.CashFlows.npv(flows, their_curve(falls, spread), False, TODAY, TODAY)

    terms = {"margin": 0.008, "fixing": 0.05, "spread": 0.012, "spread_factor": "IG"}
    ours = dated(Floater, maturity, 4, face=1e6, **terms)
    falls = np.array([0.3, -0.2, -0.5, 0.1, 0])
    assert ours.value == pytest.approx(worth(), abs=1e-3)
    assert ours.loss(*falls[:4], np.array(-0.3)) == pytest.approx(
        worth() - worth(falls, 0.015), abs=1e-3
    )
    assert abs(ours.sensitivities["dv01"]) < 20 < 400 < ours.sensitivities["spread_dv01"]


@pytest.mark.parametrize("frequency", [1, 2])
def test_par_yields_price_their_own_bonds_at_par_before_and_after_a_move(frequency):
    curve = YieldCurve("P", CURVE.factors, TENORS, CURVE.rates, "par", frequency)
    falls = np.array([0.3, -0.2, -0.5, 0.1, -1.0])
    for years, rate, fall in zip(TENORS, curve.rates, falls, strict=True):
        terms = {"curve": curve, "maturity": years, "frequency": frequency, "period": 1e-12}
        today, later = (
            Bond("p", "P", face=100, coupon=x / 100, **terms) for x in (rate, rate - fall)
        )
        assert today.value == pytest.approx(100)
        assert later.value - later.loss(*falls[: len(later.tenors)]) == pytest.approx(100)


def test_a_swap_that_starts_today_at_the_par_rate_is_worth_nothing():
    curve = YieldCurve("P", CURVE.factors, TENORS, CURVE.rates, "par")
    swap = Swap("p", "P", curve=curve, maturity=10, notional=1e6, fixed_rate=0.042)
    assert swap.value == pytest.approx(0, abs=1e-6)


def test_carry_is_earned_when_nothing_moves_and_a_coupon_on_the_way_is_kept():
    flat = YieldCurve("F", ("a", "b"), (1, 10), (4.0, 4.0))
    bond = Bond("p", "F", curve=flat, maturity=5.02, face=1e6, coupon=0.06).over(10)
    assert -bond.loss(np.zeros(1), np.zeros(1)) == pytest.approx(
        bond.value * 0.04 * 10 / 252, rel=0.02
    )


def test_a_foreign_bond_survives_its_table():
    bond = dated(Bond, datetime.date(2030, 1, 15), 1, face=1e6, coupon=0.02)
    foreign = Foreign.of(bond, "EUR")
    assert position_from(foreign.to_table()) == foreign
    still = np.zeros(len(bond.factors))
    assert foreign.loss(*still, np.array(0.03)) == pytest.approx(0.03 * bond.value)
