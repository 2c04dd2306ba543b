import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from riskalloc.tasks.fit import copula_df
from riskalloc.tasks.fit.correlation import from_tau
from riskalloc.tasks.fit.kendall import kendall_block, rank


def factor_sample(assets, days, df, seed):
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.4, 0.8, (assets, 1))
    normals = loadings * rng.standard_normal(days) + np.sqrt(1 - loadings**2) * rng.standard_normal(
        (assets, days)
    )
    return normals / np.sqrt(rng.chisquare(df, days) / df)


def correlation_of(series):
    ranked = rank(series)
    return ranked, from_tau(*kendall_block(ranked, ranked))


def fitted_df(observations):
    nodes = copula_df.fine_grid(
        [copula_df.log_likelihood(observations, df) for df in copula_df.COARSE_GRID]
    )
    return copula_df.best_df(nodes, [copula_df.log_likelihood(observations, df) for df in nodes])


@given(st.integers(2, 200), st.sampled_from([1, 2, 5, 30, 10**9]), st.sampled_from([0, 0.2, 0.8]))
def test_tau_equals_scipys_with_ties_and_gaps(days, levels, missing):
    rng = np.random.default_rng(days)
    series = rng.integers(levels, size=(8, days)).astype(float)
    series[1] = rng.standard_normal(days)
    series[rng.random(series.shape) < missing] = np.nan
    tau, shared = kendall_block(rank(series[:5]), rank(series[5:]))
    for i, j in np.ndindex(tau.shape):
        both = np.isfinite(series[i] + series[5 + j])
        with warnings.catch_warnings(action="ignore"):
            expected = stats.kendalltau(series[i, both], series[5 + j, both]).statistic
        assert shared[i, j] == both.sum()
        assert_allclose(tau[i, j], expected, atol=1e-14)


def test_a_positive_definite_matrix_is_left_alone():
    series = factor_sample(4, 500, 5, 0)
    _, correlation = correlation_of(series)
    tau = stats.kendalltau(series[0], series[3]).statistic
    assert not correlation.repaired
    assert correlation.matrix[0, 3] == pytest.approx(np.sin(np.pi * tau / 2))


def test_the_repair_keeps_a_close_pair_and_the_common_factor():
    series = factor_sample(150, 400, 5, 1)
    series[1] = series[0] + 0.1 * np.random.default_rng(2).standard_normal(400)
    series[-10:, :-40] = np.nan
    _, correlation = correlation_of(series)
    assert correlation.repaired
    assert correlation.smallest_eigenvalue < 0 < np.linalg.eigvalsh(correlation.matrix)[0]
    assert_allclose(np.diag(correlation.matrix), 1)
    assert correlation.matrix[0, 1] == pytest.approx(correlation.unrepaired[0, 1], abs=0.003)
    values, vectors = np.linalg.eigh(correlation.unrepaired)
    clipped = (vectors * np.maximum(values, 1e-3)) @ vectors.T
    clipped /= np.sqrt(np.outer(np.diag(clipped), np.diag(clipped)))
    ours, plain = (
        np.abs((m - correlation.unrepaired).mean(axis=0)).max()
        for m in (correlation.matrix, clipped)
    )
    assert ours < plain / 10


def test_a_pair_with_no_overlap_is_filled_from_the_others():
    series = factor_sample(12, 4000, 8, 3)
    complete = correlation_of(series)[1].matrix
    series[0, 2000:] = series[1, :2000] = np.nan
    _, correlation = correlation_of(series)
    assert not correlation.measured[0, 1]
    assert correlation.matrix[0, 1] == pytest.approx(complete[0, 1], abs=0.08)


@pytest.mark.parametrize("likelihood", ["pairwise", "full"])
def test_df_maximises_scipys_likelihood(likelihood):
    ranked, correlation = correlation_of(factor_sample(3, 1500, 6, 4))
    sets = [[0, 1, 2]] if likelihood == "full" else [[0, 1], [0, 2], [1, 2]]

    def loss(df):
        y = stats.t.ppf(ranked.uniforms, df)
        joint = (
            stats.multivariate_t(shape=correlation.matrix[np.ix_(s, s)], df=df).logpdf(y[s].T)
            for s in sets
        )
        return sum(stats.t.logpdf(y[s], df).sum() for s in sets) - sum(map(np.sum, joint))

    observations = getattr(copula_df, f"{likelihood}_observations")(ranked.uniforms, correlation)
    assert fitted_df(observations) == pytest.approx(
        optimize.minimize_scalar(loss, bounds=(2, 50)).x, rel=0.01
    )


@pytest.mark.parametrize("df", [5, 10, 20])
def test_df_is_recovered_from_500_assets(df):
    ranked, correlation = correlation_of(factor_sample(500, 1250, df, 5))
    assert fitted_df(
        copula_df.pairwise_observations(ranked.uniforms, correlation)
    ) == pytest.approx(df, rel=0.2)


@pytest.mark.parametrize("days", [3000, 40_000])
def test_tau_of_long_series_with_ties_and_gaps_matches_scipy(days):
    rng = np.random.default_rng(0)
    series = rng.normal(size=(4, days)) + rng.normal(size=days)
    series[:2], series[1::2, ::7] = series[:2].round(1), np.nan
    expected = [[stats.kendalltau(x, y, nan_policy="omit")[0] for y in series] for x in series]
    ranked = rank(series)
    for other in (ranked, rank(series)):
        assert_allclose(kendall_block(ranked, other)[0], expected, atol=1e-12)
