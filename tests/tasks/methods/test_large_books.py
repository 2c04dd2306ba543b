"""What only books of many assets get: control variates, and the factor form."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    assert_agree,
    assert_cover,
    assert_within_errors,
    estimates_over_seeds,
    synthetic_prices,
)

from riskalloc.models import GaussianCopula, InputError, Model, Normal, StudentT, TCopula
from riskalloc.models.portfolio import Portfolio
from riskalloc.pipeline import allocate, fit, load
from riskalloc.tasks.fit.correlation import from_tau
from riskalloc.tasks.simulate.constructions import sampler_for
from riskalloc.tasks.simulate.elliptical import pilot
from riskalloc.tasks.simulate.elliptical.lines import EllipticalLines
from riskalloc.tasks.simulate.lines.target import Target
from riskalloc.tasks.simulate.presample import presample

SIZE = 40
LOADINGS = np.column_stack([np.linspace(0.4, 0.7, SIZE), 0.4 * np.cos(np.arange(SIZE))])
CORR = LOADINGS @ LOADINGS.T + np.diag(1 - np.sum(LOADINGS**2, axis=1))
NAMES = [f"X{k}" for k in range(SIZE)]
CURVED = Model({name: StudentT(6 + k % 3) for k, name in enumerate(NAMES)}, TCopula(CORR, 12))
BOOKS = {"long": np.ones(SIZE), "hedged": np.where(np.arange(SIZE) % 3, 1.0, -1.5)}
ASKED = {"measure": "var", "level": 0.99}


def without_controls(book, seed, draws):
    with mock.patch.object(pilot, "fit_controls", return_value=None):
        return estimates_over_seeds(
            Portfolio.of(CURVED, BOOKS[book]), [seed], draws=draws, **ASKED
        )[0]


@pytest.mark.parametrize("book", BOOKS)
def test_control_variates_lower_the_error_and_keep_the_answer(book):
    (controlled,) = estimates_over_seeds(
        Portfolio.of(CURVED, BOOKS[book]), [0], draws=300_000, **ASKED
    )
    plain = without_controls(book, 1, 300_000)
    errors = np.hypot(controlled.errors(), plain.errors())
    assert (
        np.abs(controlled.values - plain.values) < stats.t.isf(stats.norm.sf(4), 31) * errors
    ).all()
    assert np.median(controlled.errors() / plain.errors()) < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("book", BOOKS)
def test_errors_cover_with_control_variates(book):
    truth = without_controls(book, 1000, 3_000_000).values
    held = Portfolio.of(CURVED, BOOKS[book])
    assert_cover(estimates_over_seeds(held, range(300), 1, draws=8192, **ASKED), truth)


def test_the_factor_form_recovers_a_factor_model():
    found = from_tau(2 / np.pi * np.arcsin(CORR), np.full(CORR.shape, 1000), factors=2)
    assert_allclose(found.matrix, CORR, atol=1e-6)


def test_draws_from_loadings_have_the_same_law():
    twins = [*range(SIZE), 0]
    copula = GaussianCopula(CORR[np.ix_(twins, twins)], loadings=LOADINGS[twins])
    model = Model({name: Normal() for name in [*NAMES, "twin"]}, copula)
    held = dict(zip(NAMES, BOOKS["hedged"], strict=True)) | {"twin": -9}
    assert_within_errors(
        allocate(model, held, method="mc", tolerance=0.02), allocate(model, held).contribution
    )
    with pytest.raises(InputError, match="products must be corr"):
        GaussianCopula(CORR, loadings=LOADINGS / 2)


def test_a_fit_with_factors_reports_its_error_and_keeps_them():
    prices = synthetic_prices(30, 1000)
    job = {"data": {"prices": prices}, "fit": {"model": "static", "factors": 12}}
    found = allocate(prices, fit=job["fit"], out="run.zarr")
    dense = fit({"data": job["data"], "fit": {"model": "static"}}).model
    stated = Model.from_dict(fit(job).to_dict()["model"])
    gap = np.abs(stated.copula.corr - dense.copula.corr)
    i, j = np.unravel_index(gap.argmax(), gap.shape)
    assert (
        f"from {dense.copula.corr[i, j]:.3f} to {stated.copula.corr[i, j]:.3f}" in found.warnings[0]
    )
    assert stated.copula.loadings.shape == (30, 12)
    assert load("run.zarr")["es975"].total == found.total
    assert_agree(
        found,
        allocate(
            Model(stated.margins, TCopula(stated.copula.corr, stated.copula.df)),
            dict.fromkeys(prices, 1 / 30),
            seed=1,
        ),
    )


def test_the_mixture_of_a_hedged_book_weighs_its_lines_back_to_the_model():
    sampler, rng = sampler_for(Portfolio.of(CURVED, BOOKS["hedged"])), np.random.default_rng(0)
    target = Target.at_levels("var", np.array([0.01]), sampler, presample(sampler, 4096, rng, 0)[0])
    plan = pilot.run_pilot(target, sampler, rng)
    mixture, others = plan.tuning, len(plan.tuning.settings) - 1
    mixture.leading.widths[1:4] = 1.8, 0.7, 1.5
    mixture.settings[:, 0] = np.r_[0.5, np.full(others, 0.5 / others)]
    lines_sampler, means = EllipticalLines(sampler, mixture), []
    for _ in range(64):
        lines = next(lines_sampler.draw(rng, [2048]))
        shares = lines_sampler.cross(lines, plan.threshold[0], np.zeros(2048)).shares
        squares = (lines.base @ plan.tuning.leading.directions.T) ** 2
        means.append(shares @ np.column_stack([np.ones(2048), squares, lines.scales**-2]) / 2048)
    assert stats.ttest_1samp(means, 1).pvalue.min() > 2 * stats.norm.sf(4)


@pytest.mark.parametrize("book", BOOKS)
def test_importance_sampling_moves_the_whole_book(book):
    held = dict(zip(NAMES, BOOKS[book], strict=True))
    lines, weighted = (
        allocate(CURVED, held, level=0.999, method=method, draws=2**16)
        for method in ("line", "importance")
    )
    assert_agree(lines, weighted)
    assert weighted.diagnostics["effective_draws"] > 2**16 / 20  # plain draws give a thousandth
