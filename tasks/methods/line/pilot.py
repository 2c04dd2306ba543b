"""A short pilot run that finds the thresholds and tunes the line and the mixture.

Its draws are not part of the estimate, so tuning cannot bias it.
"""

import dataclasses
import math

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ...draws.presample import Sketch
from ...draws.sampler import Sampler
from .. import tail_sums
from ..base import Arrays, Question
from .direction import main_factors, monotone_direction, normalised
from .lines import Lines, LineSampler, Points, Setting
from .mixture import Mixture, first_mixture, tuned_weights

_ES_SHAPE = 0.75


def run_pilot(
    question: Question, sampler: Sampler, presample: Sketch, rng: np.random.Generator
) -> Arrays:
    """The plan for the first round."""
    draws = int(np.clip(500_000 // sampler.size, 1024, 4096))
    signs, correlation = np.sign(sampler.portfolio.net_exposures), sampler.correlation
    gradient = sampler.losses.spreads * np.sign(sampler.portfolio.exposures)
    mains = normalised(np.tile(gradient, (len(question.tails), 1)), correlation)
    factors = main_factors(sampler.losses.spreads, correlation, rng)
    thresholds = _first_thresholds(question, sampler, presample, mains[0])
    median = presample.exceeded_with(0.5)
    line = monotone_direction(gradient, signs, correlation, sampler.normals.factor)

    def explore(mixture: Mixture, count: int) -> tuple[LineSampler, Lines, list[Points]]:
        lines_sampler = LineSampler(sampler, line, mixture.directions, mixture.settings)
        lines = next(lines_sampler.draw(rng, [count]))
        crossings = []
        for level, tail in enumerate(question.tails):
            thresholds[level], crossing = _find_threshold(
                lines_sampler, lines, level, tail, thresholds[level], presample
            )
            crossings.append(crossing)
        return lines_sampler, lines, crossings

    mixture = first_mixture(question, sampler, line, mains, factors, thresholds - median)
    lines_sampler, lines, crossings = explore(mixture, draws)
    mains = np.array([_mean_gradient(lines, crossing, correlation) for crossing in crossings])
    better = monotone_direction(mains.sum(axis=0), signs, correlation, sampler.normals.factor)
    line = better if better.any() else line

    mixture = first_mixture(question, sampler, line, mains, factors, thresholds - median)
    lines_sampler, lines, crossings = explore(mixture, 2 * draws)
    mixture = _tuned(question, mixture, lines_sampler, lines, crossings)
    slopes = [
        _slope(lines_sampler, lines, crossing, tail)
        for crossing, tail in zip(crossings, question.tails, strict=True)
    ]
    return tail_sums.first_plan(question, sampler, presample, np.sort(thresholds), 2 * draws) | {
        "slope": np.array(slopes),
        "line": line,
        "direction": mixture.directions,
        "mixture": mixture.settings,
        "tail_width": np.array(mixture.tail_width),
    }


def _first_thresholds(
    question: Question, sampler: Sampler, presample: Sketch, main: Floats
) -> Floats:
    """The presample's quantiles, raised to S on the main direction where it saw too little."""
    tails = question.tails
    normals = np.tile(sampler.correlation @ main, (len(tails), 1))
    _, on_main = sampler.losses_at(normals, sampler.copula.latent.upper_quantile(tails))
    seen = presample.exceeded_with(tails)
    return np.where(tails * presample.draws < 3, np.maximum(seen, on_main), seen)


def _find_threshold(
    sampler: LineSampler, lines: Lines, level: int, tail: float, threshold: float, presample: Sketch
) -> tuple[float, Points]:
    """Solve log P(S > threshold) = log tail on fixed lines, by Newton's method in a bracket."""
    low, high, guess = -math.inf, math.inf, sampler.guess(lines, level)
    median, quartile = presample.exceeded_with(np.array([0.5, 0.25]))
    for _ in range(100):
        crossing = sampler.cross(lines, threshold, guess, gradients=True)
        probability, density = sampler.exceedance(lines, crossing).mean(), crossing.weights.mean()
        miss = math.log(max(probability, 1e-300) / tail)
        step = miss * probability / density if density > 0 else math.nan
        if abs(miss) < 0.02 and density > 0:
            return threshold + step, crossing
        low, high = (threshold, high) if miss > 0 else (low, threshold)
        stride = abs(threshold - median) + (quartile - median)
        if low < threshold + step < high and -0.7 * stride < step < 10 * stride:
            threshold += step
        elif math.isfinite(high - low):
            threshold = (low + high) / 2
        else:
            threshold += stride if miss > 0 else -0.7 * stride
        guess = crossing.positions
    raise InputError(
        "method 'line' could not locate VaR, because the portfolio's loss has next to no density "
        "there. Try a lower level, or method 'mc'."
    )


def _mean_gradient(lines: Lines, crossing: Points, correlation: Floats) -> Floats:
    """By Stein's lemma, E[N; S > threshold] is P times the mean gradient of S on the plane."""
    return normalised((crossing.weights * lines.scales) @ crossing.derivatives, correlation)


def _tuned(
    question: Question,
    mixture: Mixture,
    sampler: LineSampler,
    lines: Lines,
    crossings: list[Points],
) -> Mixture:
    settings, costs, ratios = mixture.settings.copy(), [], []
    for level, crossing in enumerate(crossings):
        shares, beyond = (
            crossing.weights / crossing.weights.sum(),
            sampler.exceedance(lines, crossing),
        )
        scatter = np.sum((crossing.losses - shares @ crossing.losses) ** 2, axis=1)
        costs.append(
            shares**2 * (1 + scatter / max(shares @ scatter, 1e-300)) + (beyond / beyond.sum()) ** 2
        )
        ratios.append(crossing.ratios * crossing.shares[:, None])

        # Match the main component's moments to those of the points that it accounts for.
        owned = shares * ratios[-1][:, level]
        if owned.sum() ** 2 > 50 * (owned @ owned):
            mixing, along = lines.scales**-2, sampler.distance_along(lines, crossing, level)
            settings[level, Setting.DISTANCE] = owned @ (along / lines.scales) / (owned @ mixing)
            if math.isfinite(sampler.sampler.copula.mixing_df):
                mean = np.average(mixing, weights=owned)
                rate = 0.9 * mean / np.average((mixing - mean) ** 2, weights=owned)
                # Beyond the plane, and more so where losses are large, V is smaller than on it.
                shape = rate * mean * (_ES_SHAPE if question.measure.name == "es" else 1)
                settings[level, [Setting.SHAPE, Setting.RATE]] = shape, rate
    settings[:, Setting.WEIGHT] = tuned_weights(mixture, np.vstack(ratios), np.concatenate(costs))
    return dataclasses.replace(mixture, settings=settings)


def _slope(sampler: LineSampler, lines: Lines, crossing: Points, tail: float) -> Floats:
    """dC/ds, by a difference on the same lines."""
    here = np.average(crossing.losses, 0, crossing.weights)
    moved = sampler.cross(
        lines, here.sum() - 0.1 * tail / crossing.weights.mean(), crossing.positions
    )
    change = here - np.average(moved.losses, 0, moved.weights)
    return change / change.sum()
