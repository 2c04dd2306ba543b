import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from riskalloc.models import (
    ClaytonCopula,
    FrankCopula,
    Gamma,
    GaussianCopula,
    GeneralisedPareto,
    GumbelCopula,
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
from riskalloc.models.portfolio import Portfolio
from riskalloc.tasks.simulate.constructions import sampler_for
from riskalloc.tasks.simulate.elliptical.normals import CorrelatedNormals, standard_normals
from riskalloc.tasks.streams import stream
from riskalloc.tasks.tally.sketch import Sketch

MARGINS = [
    Normal(1, 2), StudentT(2.3), SkewT(4, 1.4, 0.1, 0.01), SkewT(3, 0.2), Pareto(1.12, 1e4),
    GeneralisedPareto(-0.3), Gamma(0.5), Lognormal(0, 2), StudentT(50),
]  # fmt: skip
FOUR_SIGMA = 2 * stats.norm.sf(4)


def table_for(margins, df, exposures=None, rho=0.0):
    corr = rho + (1 - rho) * np.eye(len(margins))
    copula = GaussianCopula(corr) if np.isinf(df) else TCopula(corr, df)
    model = Model({f"X{k}": margin for k, margin in enumerate(margins)}, copula)
    return sampler_for(
        Portfolio.of(model, np.ones(len(margins)) if exposures is None else exposures)
    )


def tabulated_and_exact(sampler, tails):
    y = sampler.copula.latent.upper_quantile(tails)
    signs = np.repeat([[1.0], [-1.0]], len(tails), axis=0) * np.ones(sampler.size)
    margins = sampler.portfolio.model.margins.values()
    exact = np.array([np.r_[m.upper_quantile(tails), m.quantile(tails)] for m in margins]).T
    return sampler.losses_at(signs, np.r_[y, y])[0], exact * sampler.portfolio.exposures


def test_normals_are_normal_into_the_tails():
    draws = standard_normals(stream(0, "", ""), 2001, 5001)
    edges = np.r_[-np.inf, np.linspace(-4.5, 4.5, 91), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * draws.size
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > FOUR_SIGMA
    first, second = np.split(draws.ravel()[:-1].astype(float), 2)
    assert abs(np.corrcoef(first[:-1] ** 2, second[1:] ** 2)[0, 1]) < 4 / np.sqrt(len(first))


@pytest.mark.parametrize("rank", [3, 200])
def test_correlated_normals_have_the_given_matrix_even_if_it_is_singular(rank):
    corr = np.corrcoef(np.random.default_rng(0).standard_normal((130, rank + 1)))
    draws = CorrelatedNormals(corr).draw(stream(0, "", ""), 40_000).astype(float)
    assert np.abs(draws.T @ draws / len(draws) - corr).max() < 5.5 * np.sqrt(2 / len(draws))


@pytest.mark.parametrize("df", [1.0, 4.0, 40.0, np.inf])
def test_the_table_is_within_its_stated_error(df):
    sampler = table_for(MARGINS, df, np.linspace(-1e6, 2e6, len(MARGINS)))
    tabulated, exact = tabulated_and_exact(sampler, np.geomspace(1e-4, 0.5, 3001))
    sizes = np.abs(exact - sampler.losses.medians) + sampler.losses.spreads
    assert np.max(np.abs(tabulated - exact) / sizes) < sampler.losses.relative_error(1e-4) < 1e-5


@pytest.mark.parametrize("df", [4.0, 40.0, np.inf])
def test_the_tail_beyond_the_table_is_not_clipped(df):
    sampler = table_for([StudentT(2.3), SkewT(4, 1.4)], df)
    assert_allclose(
        *tabulated_and_exact(sampler, np.array([1e-14, 1e-16, 1e-20, 1e-30])), rtol=2e-3
    )


def test_a_tail_that_would_overflow_is_refused():
    with pytest.raises(InputError, match="too heavy"):
        table_for([Pareto(0.05)], 4.0)


def test_draws_have_the_margins_and_the_joint_tail_of_the_model():
    sampler = table_for([SkewT(3, 1.3), Lognormal()], 3.0, rho=0.5)
    losses, totals = sampler.draw(stream(0, "", ""), 400_000)
    margins = list(sampler.portfolio.model.margins.values())
    assert_allclose(totals, losses.sum(axis=1), atol=1e-9)
    for column, margin in zip(losses.T, margins, strict=True):
        assert stats.kstest(column, margin.cdf).pvalue > FOUR_SIGMA
    both = np.all(losses > [margin.upper_quantile(np.array(0.01)) for margin in margins], axis=1)
    law = stats.multivariate_t(shape=[[1, 0.5], [0.5, 1]], df=3)
    exact = law.cdf([stats.t.ppf(0.01, 3)] * 2, maxpts=10**6, random_state=0)
    assert stats.binomtest(int(both.sum()), len(both), exact).pvalue > FOUR_SIGMA


FRAILTY_COPULAS = [
    ClaytonCopula(0.05),
    ClaytonCopula(2, survival=True),
    GumbelCopula(1.25),
    GumbelCopula(4, survival=True),
    FrankCopula(8),
    NestedClaytonCopula(0.5, [{"assets": ["X0", "X2"], "theta": 3}]),
    NestedGumbelCopula(1.3, [{"assets": ["X0", "X2"], "theta": 3}]),
]


@pytest.mark.parametrize("copula", FRAILTY_COPULAS, ids=repr)
def test_frailty_tables_hold_in_both_tails(copula):
    model = Model({f"X{k}": margin for k, margin in enumerate(MARGINS)}, copula)
    sampler = sampler_for(Portfolio.of(model, np.ones(len(MARGINS))))
    logits = np.r_[-9:9:0.01, -60, 60]
    exact = model.by_margin("at_logit", logits[:, None].repeat(len(MARGINS), axis=1))
    sizes = np.abs(exact - sampler.losses.medians) + sampler.losses.spreads
    errors = np.abs(sampler.losses_at_logits(logits) - exact) / sizes
    assert errors[:-2].max() < 2 * sampler.losses.relative_error(1e-4) < 1e-4
    assert (
        errors[-2:, np.isfinite([m.tail_indices[1] for m in MARGINS[:-1]] + [np.inf])].max() < 1e-4
    )


@pytest.mark.parametrize("copula", [*FRAILTY_COPULAS, TCopula(0.4 + 0.6 * np.eye(3), 3)], ids=repr)
@pytest.mark.parametrize("logit", [None, -20.0, 20.0])
def test_plain_and_conditional_draws_follow_the_copulas_conditionals(copula, logit):
    model = Model({f"X{k}": Normal() for k in range(3)}, copula)
    sampler, rng, count = sampler_for(Portfolio.of(model, np.ones(3))), stream(0, "", ""), 20_000
    if logit is None:
        logits = sampler.logits(sampler.points(rng, count))
    else:
        logits = sampler.logits(
            sampler.points_given(rng, np.zeros(count, int), np.full(count, logit))
        )
        assert_allclose(logits[:, 0], logit, rtol=1e-5)
    for size in (2, 3):
        ranks = model.copula.select(np.arange(size)).conditional(logits[:, :size], size - 1)
        assert stats.kstest(ranks, "logistic").pvalue > FOUR_SIGMA / 2


def test_pooled_sketches_give_the_samples_quantiles():
    totals = np.random.default_rng(0).standard_normal((8, 4096))
    sketch = Sketch.pooled([Sketch.of(batch) for batch in totals])
    tails = np.array([0.5, 0.01, 0.001])
    assert sketch.draws == totals.size
    assert_allclose(
        sketch.exceeded_with(tails), np.quantile(totals, 1 - tails, method="hazen"), atol=0.01
    )


def test_every_part_of_a_streams_key_changes_it():
    keys = [(0, "a", "s", 0, 0), (1, "a", "s", 0, 0), (0, "b", "s", 0, 0), (0, "a", "t", 0, 0)]
    keys += [(0, "a", "s", 1, 0), (0, "a", "s", 0, 1), (0, "s", "a", 0, 0)]
    assert len({stream(*key).random() for key in keys * 2}) == len(keys)
