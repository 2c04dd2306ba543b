import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from riskalloc.models import (
    Exponential,
    Gamma,
    GeneralisedPareto,
    InputError,
    Lognormal,
    Model,
    Normal,
    Pareto,
    SkewT,
    StudentT,
)
from riskalloc.models.measures.risk import RiskMeasure
from riskalloc.models.measures.standalone import risk_of

TWINS = [
    (Normal(1, 2), stats.norm(1, 2)),
    (StudentT(3.5, -1, 2), stats.t(3.5, -1, 2)),
    (SkewT(3.5, 1, -1, 2), stats.t(3.5, -1, 2)),
    (GeneralisedPareto(0.3, 2), stats.genpareto(0.3, scale=2)),
    (GeneralisedPareto(-0.2, 2), stats.genpareto(-0.2, scale=2)),
    (Pareto(4, 3), stats.lomax(4, scale=3)),
    (Exponential(2), stats.expon(scale=0.5)),
    (Gamma(0.7, 2), stats.gamma(0.7, scale=0.5)),
    (Lognormal(1, 0.8), stats.lognorm(0.8, scale=np.e)),
]
PROBABILITIES = np.array([1e-12, 1e-6, 0.01, 0.3, 0.5, 0.9])


@pytest.mark.parametrize(("margin", "law"), TWINS, ids=lambda item: getattr(item, "family", ""))
def test_margins_match_scipy_far_into_both_tails(margin, law):
    low, high = law.ppf(PROBABILITIES), law.isf(PROBABILITIES)
    assert_allclose(margin.quantile(PROBABILITIES), low, rtol=1e-9, atol=1e-300)
    assert_allclose(margin.upper_quantile(PROBABILITIES), high, rtol=1e-9)
    assert_allclose(margin.cdf(low), PROBABILITIES, rtol=1e-8)
    assert_allclose(margin.survival(high), PROBABILITIES, rtol=1e-8)
    points = np.r_[low, high, -50, 500]
    assert_allclose(margin.log_density(points), law.logpdf(points), rtol=1e-9)
    assert margin.mean == pytest.approx(law.mean())
    assert margin.support == law.support()
    inner = law.ppf([0.1, 0.6, 0.99])
    changes = (law.logpdf(inner + 1e-7) - law.logpdf(inner - 1e-7)) / 2e-7
    assert_allclose(margin.score(inner), changes, rtol=1e-5)


@pytest.mark.parametrize("skew", [0.6, 1.5])
def test_skew_t_is_consistent_with_its_density(skew):
    margin = SkewT(5, skew, 1, 2)

    def density(x):
        z = (x - 1) / 2
        return stats.t.pdf(z / skew if z >= 0 else z * skew, 5) / (skew + 1 / skew)

    for x in (-4.0, 0.9, 1.1, 9.0):
        below = integrate.quad(density, -np.inf, 1)[0] + integrate.quad(density, 1, x)[0]
        assert np.exp(margin.log_density(np.array(x))) == pytest.approx(density(x))
        assert margin.cdf(np.array(x)) == pytest.approx(below)
        assert margin.survival(np.array(x)) == pytest.approx(1 - below)
    assert margin.mean == pytest.approx(
        integrate.quad(lambda x: x * density(x), -np.inf, np.inf)[0]
    )
    assert (margin.mean > 1) == (skew > 1)
    deviation = risk_of(margin, 1, RiskMeasure.of("std"))
    assert margin.known_variance == pytest.approx(deviation**2)
    assert_allclose(margin.cdf(margin.quantile(PROBABILITIES)), PROBABILITIES, rtol=1e-9)
    assert_allclose(margin.survival(margin.upper_quantile(PROBABILITIES)), PROBABILITIES, rtol=1e-9)


@pytest.mark.parametrize(
    ("law", "indices"),
    [
        (stats.weibull_min(0.5, scale=2), (np.inf, np.inf)),
        (stats.lognorm(2), (np.inf, np.inf)),
        (stats.fisk(1.5, 3), (np.inf, 1.5)),
        (stats.cauchy(), (1, 1)),
        (stats.beta(2, b=3), (np.inf, np.inf)),
    ],
)
def test_a_frozen_scipy_distribution_is_a_margin_that_survives_json(law, indices):
    model = Model.from_dict(json.loads(json.dumps(Model({"A": law}).to_dict())))
    margin = model.margins["A"]
    assert margin.tail_indices == indices
    assert_allclose(margin.upper_quantile(PROBABILITIES), law.isf(PROBABILITIES))


@pytest.mark.parametrize("law", [stats.poisson(3), stats.norm, stats.rv_histogram(([1], [0, 1]))()])
def test_other_scipy_objects_are_refused(law):
    with pytest.raises(InputError, match=r"margins.A: .*continuous distributions in scipy.stats"):
        Model({"A": law})


@pytest.mark.parametrize(("margin", "law"), TWINS, ids=lambda item: getattr(item, "family", ""))
@pytest.mark.parametrize("exposure", [2, -3])
def test_standalone_risks_match_quadrature(margin, law, exposure):
    def quantile(tail):
        return exposure * (law.isf(tail) if exposure > 0 else law.ppf(tail))

    def risk(*stated):
        return risk_of(margin, exposure, RiskMeasure.of(*stated))

    shortfall = integrate.quad(quantile, 0, 0.01, epsabs=0)[0] / 0.01
    assert risk("var", 0.99) == pytest.approx(quantile(0.01))
    assert risk("es", 0.99) == pytest.approx(shortfall)
    assert risk("rvar", [0.9, 0.99]) == pytest.approx(integrate.quad(quantile, 0.01, 0.1)[0] / 0.09)
    assert risk("std") == pytest.approx(abs(exposure) * law.std())
    # ES plus the tail's Gini mean difference is the mean of the larger of two, twice, less ES.
    larger = integrate.quad(lambda p: quantile(p) * (1 - p / 0.01), 0, 0.01, epsabs=0)[0] / 0.005
    assert risk("gini", 0.99, 1) == pytest.approx(2 * larger - shortfall)


def test_a_median_typed_for_a_lognormals_mu_is_refused():
    with pytest.raises(InputError, match="logarithm of the median"):
        Lognormal(250_000, 1.3)
