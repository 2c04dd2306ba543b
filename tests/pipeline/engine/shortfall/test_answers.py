"""Shortfall allocations against exact answers, closed forms and a general optimiser."""

import exact
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from support import CASES, assert_agree, assert_within_errors, case_job

from riskalloc.models import (
    Constant,
    Exponential,
    Gamma,
    GaussianCopula,
    InputError,
    Lognormal,
    Model,
    Normal,
    SkewT,
    StudentT,
    TCopula,
)
from riskalloc.pipeline import allocate, run

ARMENTI = [name for name in CASES if name.startswith("armenti")]
QUADRATIC = [name for name in ARMENTI if "s4.2" not in name]
CORR = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
NORMAL = Model({"A": Normal(), "B": Normal(0.5, 0.8), "C": Normal(0, 0.5)}, GaussianCopula(CORR))
HEAVY = Model({"A": StudentT(3), "B": SkewT(4, 1.3), "C": Lognormal(0, 0.8)}, TCopula(CORR, 4))
GAMMAS = Model({"A": Gamma(0.4), "B": Exponential(2), "C": Gamma(50, 5), "D": Constant(1)})
FROM_DRAWS = {"method": "chebyshev", "options": {"source": "draws"}}


def shortfall(model=None, holdings=None, loss="quadratic", threshold=1, **settings):
    return allocate(
        model, holdings, measure="shortfall", loss=loss, threshold=threshold, **settings
    )


def mixed(h, alpha):
    return {"family": "mixed", "h": h, "alpha": alpha} | ({"beta": 3} if h == "linear" else {})


def solved(name, **settings):
    allocation = run(case_job(name, **settings))["case"]
    assert not allocation.warnings
    return allocation.sensitivity or allocation


@pytest.mark.parametrize("name", QUADRATIC)
@pytest.mark.parametrize("method", ["fourier", "chebyshev"])
def test_fourier_integrals_and_their_interpolation(name, method):
    found, case = solved(name, method=method), CASES[name]
    assert found.contribution == pytest.approx(case["contribution"], abs=1e-6)
    assert found.total == pytest.approx(case["total"], abs=1e-6)
    assert_within_errors(found, case["contribution"], case["abs_error"])


@pytest.mark.parametrize("name", ARMENTI)
def test_monte_carlo(name):
    found = solved(name, method="mc", draws=200_001)
    assert_within_errors(found, CASES[name]["contribution"], CASES[name]["abs_error"])


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name != "armenti-t6-rho0.9"))
        for name in QUADRATIC
    ],
)
def test_interpolation_of_the_same_draws(name):
    sampled, interpolated = (
        solved(name, draws=10**6, **how) for how in ({"method": "mc"}, FROM_DRAWS)
    )
    assert interpolated.contribution == pytest.approx(sampled.contribution, abs=1e-3)
    assert_within_errors(interpolated, CASES[name]["contribution"], CASES[name]["abs_error"])


def test_a_tolerance_is_met():
    found = solved("armenti-t6-rho0.5", method="mc", tolerance=0.004)
    assert np.linalg.norm(found.se) <= 0.004 * np.linalg.norm(found.contribution)
    assert_within_errors(found, CASES["armenti-t6-rho0.5"]["contribution"])


def test_the_systemic_part_is_the_difference_from_alpha_zero():
    part = solved("armenti-t6-rho0.9").systemic
    gap = np.subtract(
        *(CASES[name]["contribution"] for name in ("armenti-t6-rho0.9", "armenti-t5"))
    )
    assert part.contribution == pytest.approx(gap, abs=1e-8)


def test_the_exponential_loss_sums_over_pairs():
    means, deviations = np.array([0, 0.5, 0]), np.array([1, 0.8, 0.5])
    covariance, shares = CORR * np.outer(deviations, deviations), 0.25 + 0.25 * np.eye(3)
    logs = np.add.outer(means, means) + covariance + np.add.outer(deviations**2, deviations**2) / 2

    def conditions(m):
        rows = (shares * np.exp(logs - np.add.outer(m, m))).sum(axis=1) / shares.sum()
        return [*np.diff(rows), rows.sum() - 2]

    found = shortfall(NORMAL, loss={"family": "exponential", "alpha": 0.5}, draws=100_000)
    assert_within_errors(found, optimize.fsolve(conditions, np.zeros(3)), 1e-8)


@pytest.mark.parametrize("held", [1, -1])
def test_fourier_integrals_of_gamma_laws(held):
    holdings = {"A": 1, "B": held, "C": 1}
    allocation = shortfall(GAMMAS, holdings, method="fourier").contribution
    laws = stats.gamma(0.4), stats.expon(scale=0.5), stats.gamma(50, scale=0.2)

    def moment(power):
        return np.array([
            integrate.quad(
                lambda u, law=law, w=w, m=m: (w * (law.isf if w > 0 else law.ppf)(u) - m) ** power,
                0, law.sf(m) if w > 0 else law.cdf(-m), epsabs=1e-10,
            )[0]
            for law, w, m in zip(laws, holdings.values(), allocation, strict=True)
        ])  # fmt: skip

    chances, excesses, squares = map(moment, range(3))
    pairs = (excesses.sum() ** 2 - excesses @ excesses) / 2
    assert 10.4 + held / 2 - allocation.sum() + squares.sum() / 2 + pairs == pytest.approx(
        1, abs=1e-7
    )
    assert np.ptp(excesses + chances * (excesses.sum() - excesses)) < 1e-7


@pytest.mark.parametrize("model", [NORMAL, GAMMAS], ids=["normal", "gamma"])
@pytest.mark.parametrize("unit", [0.1, 1e3, 1e7])
def test_any_units_converge(model, unit):
    holdings = {asset: -unit if asset == "B" else unit for asset in model.assets}
    assert_agree(*(shortfall(model, holdings, method=m, draws=50_000) for m in ("fourier", "mc")))


def test_heavy_tails_against_quadrature():
    """A bivariate t with 3 degrees of freedom, whose products have no variance."""
    rho, law, given_one = 0.5, stats.t(3), stats.t(4)

    def excess(x, m):
        scale = np.sqrt((1 - rho**2) * (3 + x**2) / 4)
        z = (m - rho * x) / scale
        return scale * ((4 + z**2) / 3 * given_one.pdf(z) - z * given_one.sf(z))

    def surplus(m):
        return -2 * m - 1 + law.expect(lambda x: (x - m) * (x - m + excess(x, m)), lb=m)

    model = Model({"A": StudentT(3), "B": StudentT(3)}, TCopula([[1, rho], [rho, 1]], 3))
    truth = optimize.brentq(surplus, 0, 3, xtol=1e-7)
    for how in ({"method": "mc"}, FROM_DRAWS):
        found = shortfall(model, draws=200_000, **how)
        assert not found.warnings
        assert_within_errors(found, [truth, truth])


CURVES = {
    "linear": lambda x: 3 * np.maximum(x, 0),
    "quadratic": lambda x: x + np.maximum(x, 0) ** 2 / 2,
    "exponential": np.expm1,
}


def by_hand(h, alpha):
    if h is None:
        return lambda x: (
            (x + np.maximum(x, 0) ** 2 * (1 - alpha) / 2).sum(1)
            + alpha / 2 * np.maximum(x, 0).sum(1) ** 2
        )
    return lambda x: alpha * CURVES[h](x.sum(axis=1)) + (1 - alpha) * CURVES[h](x).sum(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("h", [None, *CURVES])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_scenarios_with_point_masses(h, nonnegative):
    rows = np.maximum(NORMAL.sample(400, 0), 0)
    loss = mixed(h, 0.6) if h else {"family": "quadratic", "alpha": 0.6}
    found = shortfall(scenarios=rows, loss=loss, nonnegative=nonnegative)
    other = exact.shortfall_on_rows(rows, by_hand(h, 0.6), 1, nonnegative)
    assert found.error_kind == "sampling"
    assert by_hand(h, 0.6)(rows - found.contribution).mean() == pytest.approx(1, abs=1e-3)
    assert found.total < other.sum() + 1e-3
    assert found.contribution == pytest.approx(other, abs=0.03)
    assert found.contribution.min() >= 0 or not nonnegative


@pytest.mark.parametrize("h", CURVES)
def test_a_mixed_loss_under_a_model_and_on_its_draws(h):
    rows = NORMAL.sample(30_000, 0)
    assert_agree(
        shortfall(NORMAL, loss=mixed(h, 0.5), draws=100_000),
        shortfall(scenarios=rows, loss=mixed(h, 0.5)),
    )


def test_a_loss_of_the_sum_alone_gives_only_a_total():
    found = shortfall(NORMAL, loss=mixed("exponential", 1), draws=200_000)
    variance = np.array([1, 0.8, 0.5]) @ CORR @ [1, 0.8, 0.5]
    assert abs(found.total - (0.5 + variance / 2 - np.log(2))) < 4 * found.total_se
    assert np.isnan(found.se).all()
    assert any("only the total is determined" in text for text in found.warnings)


@pytest.mark.parametrize("how", [{"method": "fourier"}, {"method": "mc"}, FROM_DRAWS], ids=str)
def test_a_threshold_that_is_large_for_the_units_leaves_the_split_open(how):
    """Every x is then positive, so the loss is s + s²/2 in their sum."""
    found = shortfall(NORMAL, dict.fromkeys("ABC", 1e-4), draws=20_000, **how)
    assert found.total == pytest.approx(0.5e-4 + 1 - 3**0.5, abs=1e-6)
    assert found.to_dict()["se"] == [None] * 3
    assert any("not identified" in text for text in found.warnings)


def test_the_users_own_functions():
    function, truth = by_hand(None, 1), shortfall(NORMAL).contribution
    assert_within_errors(shortfall(NORMAL, loss=function, draws=20_000), truth)

    def gradient(x):
        return 1 + (x > 0) * np.maximum(x, 0).sum(axis=1, keepdims=True)

    loss = {"family": "custom", "function": function, "gradient": gradient}
    assert_agree(shortfall(HEAVY, loss=loss, draws=50_000), shortfall(HEAVY, draws=50_000, seed=1))


def test_an_h_for_each_asset():
    """With h = e^(ax) − 1, the conditions make each mean of e^(ax) proportional to 1/a."""
    rates, model = np.array([1, 0.5]), Model({"A": Normal(), "B": Normal()})
    found = shortfall(
        model, loss=mixed({"A": "exponential", "B": lambda x: np.expm1(x / 2)}, 0), draws=100_000
    )
    assert_within_errors(found, rates / 2 - np.log(1 / rates) / rates)


def test_shares_that_may_not_be_negative():
    found = shortfall(NORMAL, loss={"family": "quadratic", "alpha": 0}, nonnegative=True)
    rows = stats.norm.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000, [0, 0.5, 0], [1, 0.8, 0.5])
    assert found.contribution == pytest.approx(
        exact.shortfall_on_rows(rows, by_hand(None, 0), 1, True), abs=1e-3
    )
    assert found.contribution[2] == 0
    assert shortfall(NORMAL, threshold=50, nonnegative=True).total == 0


@settings(max_examples=12)
@given(
    st.lists(st.floats(-1e3, 1e3), min_size=3, max_size=3),
    st.sampled_from(["fourier", "chebyshev", "mc"]),
    st.floats(0, 1),
)
def test_cash_moves_only_its_own_share(shifts, method, alpha):
    def allocation(locations):
        margins = {
            a: Normal(loc, 1 + k / 2)
            for k, (a, loc) in enumerate(zip("ABC", locations, strict=True))
        }
        loss = {"family": "quadratic", "alpha": alpha}
        return shortfall(Model(margins, NORMAL.copula), loss=loss, method=method, draws=8000)

    plain, moved = allocation([0, 0, 0]), allocation(shifts)
    assert (np.abs(moved.contribution - shifts - plain.contribution) < 1e-7 + plain.se / 10).all()


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (
            Model({"A": StudentT(2), "B": Normal()}),
            {},
            "infinite, because the loss of A has no variance",
        ),
        (HEAVY, {"loss": "exponential"}, "A, B, C has no exponential moment"),
        (GAMMAS, {"loss": "exponential"}, "infinite for A, B"),
        (HEAVY, {"loss": lambda x: np.maximum(x, 0).sum(axis=1) ** 3}, "infinite for A,"),
        (
            Model({"A": Exponential(1.5), "B": Exponential(1.5)}, TCopula(np.eye(2), 4)),
            {"loss": mixed("exponential", 0.5)},
            "their sum has no exponential moment",
        ),
        (HEAVY, {"method": "fourier"}, "needs normal, gamma.*Use 'mc' or 'chebyshev'"),
        (NORMAL, {"method": "chebyshev", "loss": "exponential"}, "for the quadratic loss"),
        (NORMAL, {"method": "line"}, "does not apply to shortfall risk"),
        (NORMAL, {"loss": {"family": "quadratic", "alpha": 2}}, "from 0 to 1"),
        (NORMAL, {"loss": mixed("quadrtic", 0)}, "Did you mean 'quadratic'"),
        (NORMAL, {"loss": mixed({"A": "quadratic"}, 0)}, "no entry for B, C"),
        (
            NORMAL,
            {"loss": {"family": "custom", "function": "os.system"}},
            "only be given from Python",
        ),
        (NORMAL, {"loss": lambda x: x}, "a value for each row"),
        (NORMAL, {"threshold": None}, "needs a 'loss'"),
        (NORMAL, {"shock": {"Z": 1}}, "'Z' is not held"),
        (NORMAL, {"level": 0.99}, "takes no level"),
        (
            NORMAL,
            {"loss": lambda x: 2 + np.tanh(x).mean(axis=1) / 2, "draws": 800},
            "did not converge.*misses the threshold by",
        ),
    ],
)
def test_what_cannot_be_solved_is_refused(model, settings, words):
    with pytest.raises(InputError, match=words):
        shortfall(model, **settings)


def test_a_loss_that_few_rows_dominate_is_reported():
    rows = HEAVY.sample(2000, 0)
    assert any("cannot be trusted" in text for text in shortfall(scenarios=rows).warnings)
