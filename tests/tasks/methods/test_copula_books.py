"""Books that the papers do not have: short, hedged and large ones, under every copula."""

import exact
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_agree, assert_within_errors

from riskalloc.models import (
    ClaytonCopula,
    Exponential,
    FrankCopula,
    Gamma,
    GaussianCopula,
    GeneralisedPareto,
    GumbelCopula,
    Independence,
    InputError,
    Lognormal,
    Model,
    NestedClaytonCopula,
    NestedGumbelCopula,
    Normal,
    Pareto,
    SkewT,
    StudentT,
    TCopula,
)
from riskalloc.pipeline import allocate

ARCHIMEDEAN = [
    ClaytonCopula(1.5),
    ClaytonCopula(1.5, survival=True),
    GumbelCopula(1.6),
    GumbelCopula(1.6, survival=True),
    FrankCopula(6),
    FrankCopula(-4),
]


@pytest.mark.parametrize("copula", ARCHIMEDEAN, ids=repr)
@pytest.mark.parametrize("exposures", [(1, 1), (1, -1.5), (-2, -0.3)])
@pytest.mark.slow
def test_line_on_pairs(copula, exposures):
    model = Model({"A": StudentT(3), "B": Lognormal(0, 0.7)}, copula)
    laws = [stats.t(3), stats.lognorm(0.7)]
    allocation = allocate(
        model, dict(zip("AB", exposures, strict=True)), measure="var", level=0.999
    )
    assert allocation.method == "line"
    assert_within_errors(
        allocation, exact.archimedean_pair_var(0.999, laws, exposures, copula.to_table())
    )


@pytest.mark.parametrize("copula", ARCHIMEDEAN, ids=repr)
@pytest.mark.parametrize("exposures", [(1, 2), (1, -1.5)])
@pytest.mark.slow
def test_ibp_with_boundary_terms(copula, exposures):
    model = Model({"A": Exponential(), "B": GeneralisedPareto(0.1)}, copula)
    holdings, laws = dict(zip("AB", exposures, strict=True)), [stats.expon(), stats.genpareto(0.1)]
    truth = exact.archimedean_pair_var(0.95, laws, exposures, copula.to_table())
    try:
        allocation = allocate(
            model, holdings, measure="var", level=0.95, method="ibp", draws=200_000
        )
    except InputError as error:  # both are pulled to zero, and a hedged book's tail may lie there
        assert "ends of the margins' supports" in str(error)
        assert min(exposures) < 0
        assert copula.family != "frank"
    else:
        assert_within_errors(allocation, truth, 1e-4)


@pytest.mark.parametrize(("rho", "expected"), [(0.5, 3.946), (0.0, 3.319)])
def test_ibp_under_a_gaussian_copula_with_exponential_margins(rho, expected):
    model = Model({"A": Exponential(), "B": Exponential()}, GaussianCopula([[1, rho], [rho, 1]]))
    allocation = allocate(model, measure="var", level=0.99, method="ibp", draws=1_000_000)
    assert_within_errors(allocation, [expected] * 2, 1e-3)


@pytest.mark.parametrize(
    "copula", [GaussianCopula([[1, -0.5], [-0.5, 1]]), TCopula([[1, 0.5], [0.5, 1]], 4)]
)
def test_ibp_is_refused_where_its_weights_diverge(copula):
    model = Model({"A": Exponential(), "B": Exponential()}, copula)
    with pytest.raises(InputError, match="diverge"):
        allocate(model, measure="var", level=0.99, method="ibp")


@pytest.mark.parametrize("method", ["line", "ibp"])
def test_independent_gammas_share_var_by_shape(method):
    shapes = np.array([0.4, 1, 3])
    model = Model({f"X{k}": Gamma(shape) for k, shape in enumerate(shapes)})
    allocation = allocate(model, measure="var", level=0.95, method=method, draws=200_000)
    assert_within_errors(allocation, shapes / shapes.sum() * stats.gamma(shapes.sum()).ppf(0.95))


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 500])
@pytest.mark.parametrize("level", [0.99, 1 - 1e-8])
def test_the_multivariate_pareto_whose_sum_is_beta_prime(size, level):
    model = Model({f"X{k}": Pareto(2.5) for k in range(size)}, ClaytonCopula(0.4, survival=True))
    allocation = allocate(model, measure="var", level=level, draws=20_000)
    var = 1 / stats.beta(2.5, size).ppf(1 - level) - 1
    assert abs(allocation.total - var) < 4 * allocation.total_se < 0.02 * var
    bound = stats.t.isf(stats.norm.sf(4) / size, 127)
    assert np.all(np.abs(allocation.contribution - var / size) < bound * allocation.se)


@pytest.mark.slow
@pytest.mark.parametrize("survival", [False, True])
def test_a_hedged_book_under_a_nested_copula(survival):
    margins = [Normal(), SkewT(5, 1.3), Lognormal(0, 0.5), Gamma(2), stats.weibull_min(1.5)]
    groups = [{"assets": ["X0", "X3"], "theta": 3}, {"assets": ["X1", "X2"], "theta": 1}]
    model = Model(
        {f"X{k}": m for k, m in enumerate(margins)},
        NestedClaytonCopula(0.5, groups, survival=survival),
    )
    exposures = np.array([1, -1, 2, -0.5, 1])
    allocation = allocate(model, dict(zip(model.assets, exposures, strict=True)), level=0.95)
    assert_agree(allocation, allocate(scenarios=model.sample(400_000, 0) * exposures, level=0.95))


def test_a_scipy_margin_with_no_variance():
    law = stats.fisk(1.5)
    allocation = allocate(Model({"A": law}), measure="es", level=0.99)
    shortfall = stats.beta(1 / 3, 5 / 3).cdf(0.01) * law.mean() / 0.01
    assert_within_errors(allocation, [shortfall])
    assert allocation.standalone[0] == pytest.approx(shortfall)


CORR = [[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]]
COPULAS = [TCopula(CORR, 6), Independence(), GumbelCopula(1.5), ClaytonCopula(1, survival=True)]
COPULAS.append(NestedClaytonCopula(0.5, [{"assets": ["A", "C"], "theta": 2}]))
COPULAS.append(NestedGumbelCopula(1.2, [{"assets": ["A", "C"], "theta": 2}]))
BOOKS = st.lists(st.sampled_from([-2.0, -0.3, 0.5, 1.0, 4.0]), min_size=3, max_size=3)
QUESTIONS = st.sampled_from(
    [
        {"measure": "var", "level": 0.999},
        {"measure": "es", "level": 0.975},
        {"measure": "rvar", "level": [0.9, 0.9999]},
        {"measure": "gini", "level": 0.9, "loading": 0.3},
        {"measure": "std"},
    ]
)


def three(copula):
    return Model({"A": SkewT(6, 1.3), "B": Normal(1, 2), "C": Lognormal(0, 0.6)}, copula)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.sampled_from(COPULAS), BOOKS, QUESTIONS)
def test_contributions_scale_with_exposures_and_sum_to_the_total(copula, exposures, asked):
    plain = allocate(three(copula), dict(zip("ABC", exposures, strict=True)), draws=4000, **asked)
    larger = {a: 2**20 * x for a, x in zip("CBA", exposures[::-1], strict=True)}
    scaled = allocate(three(copula), larger, draws=4000, **asked)
    assert_allclose(scaled.contribution, 2**20 * plain.contribution, rtol=1e-6)
    assert_allclose(scaled.se, 2**20 * plain.se, rtol=1e-4)
    assert scaled.contribution.sum() == pytest.approx(scaled.total)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.sampled_from(COPULAS), BOOKS, QUESTIONS, st.permutations("ABC"))
def test_contributions_follow_a_permutation_of_the_assets(copula, exposures, asked, order):
    holdings = dict(zip("ABC", exposures, strict=True))
    first, second = (
        allocate(model, holdings, draws=20_000, seed=seed, **asked).to_frame()
        for seed, model in enumerate([three(copula), three(copula).select(order)])
    )
    assert list(second.index) == order
    gaps = (first["contribution"] - second["contribution"]).abs()
    assert (gaps <= 4 * (first["se"] ** 2 + second["se"] ** 2) ** 0.5).all()
