"""The spread of refits, on figures whose laws are known."""

import numpy as np
import pytest
from scipy import stats

from riskalloc.pipeline.text import span, with_estimation_error
from riskalloc.tasks.estimate import Estimate
from riskalloc.tasks.fit.resample import Resample
from riskalloc.tasks.refits import Refits, folded

COLUMNS = 4000


def simulated(truth, noise, rng):
    """The mean of 32 replicates, whose standard error is `noise`."""
    replicates = truth + noise * np.sqrt(32) * rng.standard_normal((32, COLUMNS))
    deviations = (replicates - replicates.mean(axis=0)) / np.sqrt(32 * 31)
    return Estimate(replicates.mean(axis=0), deviations, np.zeros(COLUMNS), True)


def spread_of(count, noise):
    rng = np.random.default_rng(count)
    main = rng.standard_normal(COLUMNS)
    found = [simulated(main + rng.standard_normal(COLUMNS), noise, rng) for _ in range(count)]
    refits = Refits(dict(enumerate(map(folded, found))), {})
    return refits.spread(simulated(main, 0, rng), lambda values: values)


@pytest.mark.parametrize("noise", [0, 1])
def test_simulation_error_is_taken_off(noise):
    """Left in, it would double the variance. Beyond chance, 1/200 of a bias stays."""
    variances = spread_of(200, noise).errors ** 2
    assert abs(variances.mean() - 1) < 4 * variances.std() / np.sqrt(COLUMNS) + (1 + noise) / 200


@pytest.mark.parametrize("count", [3, 10, 20, 100])
def test_intervals_cover_with_any_number_of_refits(count):
    low, high = spread_of(count, 0).intervals.T
    held = int(np.sum((low <= 0) & (high >= 0)))
    assert stats.binom.cdf(held, COLUMNS, 0.88) > stats.norm.sf(4)
    assert stats.binom.sf(held, COLUMNS, 0.93) > stats.norm.sf(4)


def test_the_weights_have_the_bootstraps_mean_and_variance():
    weights = np.array([Resample.draw(0, k, 11).weights(11) for k in range(2000)])
    assert weights.mean() == 1
    assert weights.var() == 1
    assert (np.abs(weights.mean(axis=0) - 1) < 4 / np.sqrt(2000)).all()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1_234_567.8, 45_678, "1,235,000 ± 46,000"),
        (0.021984, 0.000838, "0.02198 ± 0.00084"),
        (5.4321, 0.0996, "5.43 ± 0.10"),
        (-0.004, 3, "0.0 ± 3.0"),
    ],
)
def test_figures_are_rounded_to_their_error(value, error, text):
    assert with_estimation_error(value, error) == text
    assert span(value, value, error) == " to ".join([text.split(" ± ")[0]] * 2)
