"""What is computed once for many margins, laws or books gives what each would get alone."""

from unittest import mock

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from riskalloc.models import SkewT, StudentT
from riskalloc.models.copulas.skew_latent import SkewLatent
from riskalloc.tasks.simulate.repeats import Repeats
from riskalloc.tasks.simulate.t_margins import t_losses
from riskalloc.tasks.streams import stream

TAILS = np.r_[0.5, 0.45, 0.3, 10.0 ** -np.arange(1, 16)]


def test_many_t_margins_have_scipys_quantiles_and_densities():
    dfs = [2, 2.01, 3.3, 8, 45, 1e4]
    losses, densities = t_losses([StudentT(df, 1, 2) for df in dfs], np.tile(TAILS, (6, 2, 1)))
    for df, own, logs in zip(dfs, losses, densities, strict=True):
        law = stats.t(df, 1, 2)
        assert_allclose([law.sf(own[0]), law.cdf(own[1])], [TAILS, TAILS], rtol=1e-7)
        assert_allclose(logs, law.logpdf(own), atol=1e-9)


def test_many_skewed_margins_have_their_own_quantiles():
    margins = [SkewT(4, 0.7, 0.1, 2), SkewT(11, 1.6, -1, 0.5)]
    losses, densities = t_losses(margins, np.tile(TAILS, (2, 2, 1)))
    for margin, own, logs in zip(margins, losses, densities, strict=True):
        assert_allclose(own, [margin.upper_quantile(TAILS), margin.quantile(TAILS)], rtol=1e-7)
        assert_allclose(logs, margin.log_density(own), atol=1e-9)


def test_many_skews_together_are_as_each_alone():
    skews, points = np.linspace(-0.1, 0.6, 100), np.array([-9.0, -1, 0, 0.5, 4, 30])
    for name in ("logit", "log_density", "at_logit"):
        alone = [getattr(SkewLatent(9, skew), name)(points) for skew in skews]
        together = getattr(SkewLatent(9, skews), name)(points[:, None])
        assert_allclose(together.T, alone, rtol=1e-7, atol=1e-8)


def test_repeated_draws_keep_their_bits_and_those_of_the_next():
    draw, repeats = mock.Mock(wraps=lambda rng, count: rng.random(count)), Repeats()
    for _ in range(4):
        rng = stream(0, "", "any")
        first = repeats.drawn(draw, rng, 3)
        assert_array_equal(np.r_[first, rng.random(2)], stream(0, "", "any").random(5))
        first[:] = 0
    assert draw.call_count == 2
