"""Empirical margins, margins by their moments, and the lines of an event table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from riskalloc.data import event_lines
from riskalloc.models import Empirical, GeneralisedPareto, Model
from riskalloc.models.margins import margin_from
from riskalloc.models.margins.damage_curves import SCORES


def test_an_empirical_margin_has_the_samples_own_quantiles():
    sample = np.random.default_rng(0).gamma(2, size=1000).round(1)
    levels, margin = np.r_[0.001, 0.25, 0.5, 0.9, 0.995, 0.9995], Empirical(sample)
    wanted = np.sort(sample)[[0, 249, 499, 899, 994, 999]]
    assert_allclose([margin.quantile(levels), margin.upper_quantile(1 - levels)], [wanted] * 2)
    assert_allclose(margin.survival(wanted), (sample > wanted[:, None]).mean(axis=1), atol=1e-12)
    assert_allclose(margin.cdf(wanted), (sample <= wanted[:, None]).mean(axis=1))


@pytest.mark.parametrize(
    ("family", "cv", "law"),
    [
        ("lognormal", 0.3, lambda m: stats.lognorm(m.sigma, scale=np.exp(m.mu))),
        ("gamma", 1.4, lambda m: stats.gamma(m.shape, scale=1 / m.rate)),
        ("normal", 0.1, lambda m: stats.norm(m.loc, m.scale)),
        ("pareto", 1.6, lambda m: stats.lomax(m.shape, scale=m.scale)),
        ("gpd", 0.7, lambda m: stats.genpareto(m.shape, scale=m.scale)),
    ],
)
def test_a_margin_has_the_mean_and_cv_that_state_it(family, cv, law):
    twin = law(margin_from({"family": family, "mean": 40, "cv": cv}))
    assert_allclose([twin.mean(), twin.std()], [40, 40 * cv])


@pytest.mark.parametrize("shape", [-0.3, 0, 0.4])
def test_a_gpd_with_a_location_is_scipys(shape):
    margin, twin = GeneralisedPareto(shape, 2, loc=5), stats.genpareto(shape, 5, 2)
    losses = np.array([4, 5.5, 8, 30])
    assert margin == margin_from({"family": "gpd", "shape": shape, "scale": 2, "location": 5})
    assert_allclose(margin.survival(losses), twin.sf(losses))
    assert_allclose(margin.log_density(losses), twin.logpdf(losses))
    assert_allclose([*margin.support, margin.mean], [*twin.support(), twin.mean()])
    assert_allclose(margin.upper_quantile(np.array(0.01)), twin.isf(0.01))


def test_a_line_of_certain_losses_has_poissons_quantiles():
    (line,) = event_lines(pd.DataFrame({"rate": [1.5, 2.5], "loss": [7, 7]})).values()
    levels = np.array([0.01, 0.3, 0.9, 0.995, 0.99999])
    assert_allclose(line.quantile(levels), 7 * stats.poisson(4).ppf(levels), atol=0.01)


@pytest.mark.parametrize("events", [40, 4000])
def test_the_curves_keep_each_events_mean_and_the_years_variance(events):
    rng = np.random.default_rng(events)
    means, cvs = rng.lognormal(size=events), np.exp(rng.uniform(-2, 1.5, events))
    tops = means * (1 + cvs**2) * np.exp(rng.uniform(0.3, 6, events))
    table = pd.DataFrame({"rate": 2 / events, "loss": means, "sd": means * cvs, "exposure": tops})
    (line,) = event_lines(table).values()
    scores = np.linspace(-6.5, 6.5, 2601)
    curves = np.array([np.interp(scores, SCORES, own) for own in line.events.curves.values])
    first, second = (curves**k @ stats.norm.pdf(scores) * 0.005 for k in (1, 2))
    assert_allclose(first, 1, atol=1e-5)
    assert_allclose(np.sqrt(second[line.events.curves.rows]), np.sqrt(1 + cvs**2), 0.04)
    losses, chances = line.steps
    variance = chances @ (losses - line.mean) ** 2
    assert variance == pytest.approx(table["rate"] @ (means**2 * (1 + cvs**2)), rel=0.01)


def test_a_models_own_draws_share_their_events():
    table = pd.DataFrame({"rate": [0.5, 0.3], "a": [2, 0], "b": [3, 10]})
    model = Model.from_dict(Model(event_lines(table)).to_dict())
    a, b = model.sample(50_000, rng=0).T
    assert not ((b - 1.5 * a) % 10).any()
    assert abs(a.mean() - 1) < 4 * a.std() / len(a) ** 0.5
