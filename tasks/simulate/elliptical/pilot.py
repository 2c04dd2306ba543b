"""A short pilot run that finds the thresholds and tunes the line and the mixture."""

import math

import numpy as np

from ....models.arrays import Floats
from ...tally.plan import Plan
from ..lines import tuning
from ..lines.base import Points
from ..lines.target import Target
from .controls import fit_controls
from .direction import main_factors, monotone_direction, normalise
from .leading import FEWEST_ASSETS, leading_readers, matched_widths
from .lines import EllipticalLines, Lines
from .mixture import first_mixture
from .plan import EllipticalMixture, LeadingPlan, Parameter
from .sampler import EllipticalSampler

_ES_SHAPE = 0.75
_Explored = tuple[EllipticalLines, Lines, Points]


def run_pilot(
    target: Target,
    sampler: EllipticalSampler,
    rng: np.random.Generator,
    most: int = 4096,
    *,
    portable: bool = False,
) -> Plan[EllipticalMixture]:
    """The plan for the first round. A `portable` one can be carried to other correlations."""
    draws = tuning.pilot_draws(sampler.size, most)
    signs, correlation, factor = sampler.signs, sampler.correlation, sampler.normals.factor
    gradient = sampler.losses.spreads * np.sign(sampler.portfolio.exposures)
    mains = normalise(np.tile(gradient, (len(target.tails), 1)), correlation)
    factors = main_factors(sampler.losses.spreads, correlation, rng)
    line = monotone_direction(gradient, signs, correlation, factor)
    if not target.stated:
        _raise_unseen(target, sampler, mains[0])

    def explore(line: Floats, mains: Floats) -> tuple[Floats, Floats, _Explored]:
        """A better line and better main directions, from lines along these."""
        own = EllipticalLines(sampler, first_mixture(target, sampler, line, mains, factors)[0])
        lines, crossings = target.explore(own, rng, draws)
        gradients = np.array([_mean_gradient(lines, points, correlation) for points in crossings])
        mains = np.where(gradients.any(axis=1, keepdims=True), gradients, mains)
        better = monotone_direction(mains.sum(axis=0), signs, correlation, factor)
        return better if better.any() else line, mains, (own, lines, crossings[0])

    if target.stated:
        line, mains, _ = explore(line, mains)
    line, mains, seen = explore(line, mains)
    mixture, floors = first_mixture(target, sampler, line, mains, factors)
    if sampler.size >= FEWEST_ASSETS and not portable and seen[2].weights.any():
        main, sizes = mixture.directions[0], sampler.losses.spreads
        mixture = _with_leading(
            mixture, leading_readers(line, main, sizes, correlation, rng), *seen
        )
    lines_sampler = EllipticalLines(sampler, mixture)
    lines, crossings = target.explore(lines_sampler, rng, 2 * draws)
    if crossings[0].weights.any():
        mixture = mixture.replace(
            settings=_tune_settings(target, floors, lines_sampler, lines, crossings)
        )
        if mixture.leading:
            readers = mixture.leading.directions
            mixture = _with_leading(mixture, readers, lines_sampler, lines, crossings[0])
    plan = target.plan(lines_sampler, lines, crossings)
    only_main = not mixture.settings[:, Parameter.OWN_LINE].any()
    if target.kind == "var" and not target.stated and only_main and mixture.leading:
        lines_sampler = EllipticalLines(sampler, mixture)
        lines = next(lines_sampler.draw(rng, [2 * draws]))
        crossing = lines_sampler.cross(
            lines, plan.threshold[0], lines_sampler.guess(lines, 0), gradients=True
        )
        if controls := fit_controls(lines_sampler, lines, crossing):
            slope, error = target.surer_slope(lines_sampler, lines, crossing)
            plan = plan.replace(slope=slope, slope_error=error)
            mixture = mixture.replace(controls=controls)
    return plan.with_tuning(mixture)


def _with_leading(
    mixture: EllipticalMixture,
    readers: Floats,
    sampler: EllipticalLines,
    lines: Lines,
    crossing: Points,
) -> EllipticalMixture:
    """Add leading readings, with widths from points on the plane. The first is the main one's."""
    widths, settings = np.ones(len(readers)), mixture.settings.copy()
    # On an asset's own line the readings change, and with them the ratio.
    if not settings[:, Parameter.OWN_LINE].any():
        readings = sampler.normals_at(lines, crossing) @ readers.T
        sine = mixture.directions[0] @ sampler.sampler.correlation @ readers[0]
        readings[:, 0] -= sine * settings[0, Parameter.DISTANCE] / lines.scales
        widths = matched_widths(readings, crossing.weights)
        settings[0, Parameter.WIDTH], widths[0] = widths[0], 1
    return mixture.replace(
        settings=settings, leading=LeadingPlan(directions=readers, widths=widths)
    )


def _raise_unseen(target: Target, sampler: EllipticalSampler, main: Floats) -> None:
    """Raise the thresholds to S on the main direction, where the presample saw too little."""
    tails = target.tails
    ways, distances = sampler.likeliest(np.tile(main, (len(tails), 1)), tails)
    normals = np.array([sampler.correlation @ way for way in ways])
    _, on_main = sampler.losses_at(normals, distances)
    unseen = tails * target.presample.draws < 3
    target.thresholds[unseen] = np.maximum(target.thresholds, on_main)[unseen]


def _mean_gradient(lines: Lines, crossing: Points, correlation: Floats) -> Floats:
    """The direction of the mean gradient of S on the plane.

    By Stein's lemma, E[N; S > threshold] is P times that gradient.
    """
    return normalise((crossing.weights * lines.scales) @ crossing.derivatives, correlation)


def _tune_settings(
    target: Target, floors: Floats, sampler: EllipticalLines, lines: Lines, crossings: list[Points]
) -> Floats:
    settings, costs, ratios = sampler.settings.copy(), [], []
    for level, crossing in enumerate(crossings):
        if not crossing.weights.any():
            continue
        shares = crossing.weights / crossing.weights.sum()
        beyond = sampler.exceedance(lines, crossing)
        costs.append(tuning.costs(crossing) + (beyond / max(beyond.sum(), 1e-300)) ** 2)
        ratios.append(crossing.ratios * crossing.shares[:, None])

        # Match the main component's moments to those of the points that it accounts for.
        owned = shares * ratios[-1][:, level]
        if owned.sum() ** 2 > 50 * (owned @ owned):
            mixing, along = lines.scales**-2, sampler.distance_along(lines, crossing, level)
            settings[level, Parameter.DISTANCE] = owned @ (along / lines.scales) / (owned @ mixing)
            if math.isfinite(sampler.sampler.copula.mixing_df):
                settings[level, [Parameter.SHAPE, Parameter.RATE]] = matched_gamma(
                    target, mixing, owned
                )
    settings[:, Parameter.WEIGHT] = tuning.tune_weights(
        settings[:, Parameter.WEIGHT], floors, np.vstack(ratios), np.concatenate(costs)
    )
    return settings


def matched_gamma(target: Target, mixing: Floats, weights: Floats) -> tuple[float, float]:
    """The shape and rate of a law for V, a little wider than that of these points on the plane."""
    mean = np.average(mixing, weights=weights)
    rate = 0.9 * mean / np.average((mixing - mean) ** 2, weights=weights)
    # Beyond the plane, and more so where losses are large, V is smaller than on it.
    return float(rate * mean * (_ES_SHAPE if target.kind == "es" else 1)), float(rate)
