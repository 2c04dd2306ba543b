"""A solver that is prepared once: other sizes, warm starts, outlooks and marginal risks."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import question

from riskalloc.models import GaussianCopula, Model, Normal, StudentT, TCopula
from riskalloc.models.holdings import Holdings
from riskalloc.models.outlook import Outlook
from riskalloc.models.positions import Linear, Put
from riskalloc.pipeline.engine import local
from riskalloc.pipeline.engine import source as sources
from riskalloc.pipeline.engine.solver import prepare, side_question
from riskalloc.pipeline.engine.source import Source

DF, SIZE = 5, 14
ASSETS = [f"X{k}" for k in range(SIZE)]
CENTRES, SCALES = np.linspace(-0.002, 0.002, SIZE), np.linspace(0.01, 0.03, SIZE)
SIZES = np.r_[np.linspace(1, 2, SIZE - 3), -1, -0.5, -2]


def correlation(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def model_of(scales, matrix):
    margins = {a: StudentT(DF, c, s) for a, c, s in zip(ASSETS, CENTRES, scales, strict=True)}
    return Model(margins, TCopula(matrix, DF))


MATRIX, LATER = correlation(np.linspace(0.2, 0.8, SIZE)), correlation(np.linspace(0.4, 0.85, SIZE))
MODEL, RATIOS = model_of(SCALES, MATRIX), np.linspace(1.3, 1.7, SIZE)
HELD = Holdings.of(dict(zip(ASSETS, SIZES, strict=True)))


def per_unit(measure, sizes, scales=SCALES, matrix=MATRIX):
    """The marginal risks at 99% under a multivariate t."""
    score = stats.t.isf(0.01, DF)
    shortfall = stats.t.pdf(score, DF) / 0.01 * (DF + score**2) / (DF - 1)
    pulls = scales * (matrix @ (scales * sizes))
    return CENTRES + (score if measure == "var" else shortfall) * pulls / np.sqrt(sizes @ pulls)


def in_series(measure, **keys):
    return replace(question(measure=measure, level=0.99, **keys), in_series=True, standalone=False)


@pytest.mark.parametrize("measure", ["var", "es"])
def test_warm_starts_cover_the_truth_at_other_sizes_volatilities_and_correlations(measure):
    solver = prepare(Source.of(MODEL), HELD, in_series(measure, draws=1024), 0)
    start, sizes = solver.solve().warm_start, SIZES * np.linspace(0.8, 1.2, SIZE)
    outlook = Outlook(MODEL, RATIOS, LATER)
    with mock.patch.object(local, "presample", side_effect=AssertionError("it started cold")):
        found = [solver.solve(sizes, start, outlook=outlook, seed=seed) for seed in range(400)]
    truth = {name: sizes * per_unit(name, sizes, SCALES * RATIOS, LATER) for name in ("var", "es")}
    estimates = [solution.estimate for solution in found]
    misses = np.array([(x.values - truth[measure]) / x.errors() for x in estimates])
    totals = np.array([(x.total - truth[measure].sum()) / x.total_error for x in estimates])
    reach = stats.t.isf(0.025, len(estimates[0].deviations) - 1)
    assert 0.92 <= np.mean(np.abs(misses) < reach) <= 0.98
    assert np.mean(np.abs(totals) < reach) >= 0.92
    assert totals.std() > 0.5  # replicates that share strata overstate its error, but not twofold
    for name, contributions in truth.items():
        values = [getattr(solution.tail, name) for solution in found]
        assert abs(np.mean(values) - contributions.sum()) < 4 * stats.sem(values)
    slices = np.mean([solution.tail.slices for solution in found], axis=0)
    deviation = (truth["var"].sum() - sizes @ CENTRES) / stats.t.isf(0.01, DF)
    median = sizes @ CENTRES + deviation * stats.t.isf(0.005, DF)
    assert_allclose(slices[49:51].mean(), median, rtol=0.01)


@pytest.mark.parametrize("sizes", [-SIZES, SIZES * (np.arange(SIZE) > 2), SIZES[::-1] ** 2])
def test_a_warm_start_from_an_unlike_book_still_gives_the_right_answer(sizes):
    solver = prepare(Source.of(MODEL), HELD, in_series("es"), 0)
    found = solver.solve(sizes, solver.solve().warm_start).estimate
    assert np.all(np.abs(found.values - sizes * per_unit("es", sizes)) <= 4 * found.errors())


def test_a_warm_start_of_options_follows_the_outlook():
    puts = [Put(f"{a} put", a, -3, 1.0, 0.95, 0.1, 0.3) for a in ASSETS[:3]]
    held, asked = Holdings((*HELD.positions, *puts)), in_series("var", tolerance=0.01)
    solver = prepare(Source.of(MODEL), held, asked, 0)
    warm = solver.solve(None, solver.solve().warm_start, outlook=Outlook(MODEL, RATIOS, LATER))
    plain = replace(asked, in_series=False, method="mc")
    cold = prepare(Source.of(model_of(SCALES * RATIOS, LATER)), held, plain, 1).solve()
    errors = np.hypot(warm.estimate.errors(), cold.estimate.errors())
    assert np.all(np.abs(warm.estimate.values - cold.estimate.values) < 4 * errors)


def test_positions_of_size_zero_are_tracked_for_their_marginal_risk():
    sizes = SIZES * (np.arange(SIZE) % 3 > 0)
    asked = question(measure="es", level=0.99, method="line")
    found = prepare(Source.of(MODEL), HELD, asked, 0, marginals=True).solve(sizes)
    assert np.all(
        np.abs(found.marginal.values - per_unit("es", sizes)) < 4 * found.marginal.errors()
    )
    assert_allclose(found.estimate.values, sizes * found.marginal.values, atol=0)
    assert found.holdings.sizes.tolist() == sizes.tolist()


def test_a_position_whose_tail_has_no_variance_is_not_tracked():
    model = Model({"A": Normal(), "wild": StudentT(1)})
    held = Holdings((Linear("A", "A", 1), Linear("wild", "wild", 0)))
    asked = question(measure="es", level=0.99)
    found = prepare(Source.of(model), held, asked, 0, marginals=True).solve()
    assert_allclose(found.marginal.values, [stats.norm.pdf(stats.norm.isf(0.01)) / 0.01, np.nan])


def test_the_table_is_built_once_for_all_sizes():
    source = Source.of(Model(MODEL.margins))
    solver = prepare(
        source, HELD, side_question(question(measure="es", level=0.99), source, 512), 0
    )
    with mock.patch.object(sources, "unit_sampler", wraps=sources.unit_sampler) as built:
        one, two = (solver.solve(k * SIZES).estimate.values for k in (1, 2))
    assert built.call_count == 1
    assert_allclose(two, 2 * one, rtol=1e-5)


def test_a_warm_start_follows_a_small_position_that_changes_sides():
    before = np.r_[SIZES[:-1], 0.05]
    solver = prepare(Source.of(MODEL), HELD, in_series("es", draws=8192), 0)
    start, after = solver.solve(before).warm_start, np.r_[SIZES[:-1], -0.05]
    found = solver.solve(after, start).estimate
    assert np.all(np.abs(found.values - after * per_unit("es", after)) <= 4 * found.errors())


@pytest.mark.parametrize("measure", ["var", "es"])
def test_a_plan_for_paths_is_carried_to_another_model(measure):
    def normal(scales, matrix):
        margins = {a: Normal(0, scale) for a, scale in zip(ASSETS, scales, strict=True)}
        return Source.of(Model(margins, GaussianCopula(matrix)))

    asked, scales = in_series(measure, draws=1024, horizon=4, compound=False), SCALES * RATIOS
    start = prepare(normal(SCALES, MATRIX), HELD, asked, 0).solve().warm_start
    solver = prepare(normal(scales, LATER), HELD, asked, 0)
    with mock.patch.object(local, "presample", side_effect=AssertionError("it started cold")):
        found = [solver.solve(None, start, seed=seed).estimate for seed in range(60)]
    score, pulls = stats.norm.isf(0.01), scales * (LATER @ (scales * SIZES))
    score = score if measure == "var" else stats.norm.pdf(score) / 0.01
    truth, values = 2 * score * SIZES * pulls / np.sqrt(SIZES @ pulls), [x.values for x in found]
    assert np.all(np.abs(np.mean(values, axis=0) - truth) < 4 * stats.sem(values))
    assert 0.8 < np.std([(x.values - truth) / x.errors() for x in found]) < 1.25
