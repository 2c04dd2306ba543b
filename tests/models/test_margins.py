import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from riskalloc.models import (
    Exponential,
    Gamma,
    GeneralisedPareto,
    Lognormal,
    Normal,
    Pareto,
    SkewT,
    StudentT,
)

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
    assert_allclose(margin.cdf(margin.quantile(PROBABILITIES)), PROBABILITIES, rtol=1e-9)
    assert_allclose(margin.survival(margin.upper_quantile(PROBABILITIES)), PROBABILITIES, rtol=1e-9)
