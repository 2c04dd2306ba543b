"""Line sampling: every draw lands exactly on the plane S = VaR, or inside the tail.

Given all but one coordinate of the latent vector, the probability of the tail and the density on
the plane have closed forms (conditional Monte Carlo: Fu, Hong and Hu 2009). There is no window,
bandwidth or chain. The method fails only where the correlation matrix is singular in such a way
that no direction raises every position's loss.
"""

import numpy as np

from ....models.arrays import Floats
from ....models.copulas import EllipticalCopula
from ....models.portfolio import Portfolio
from ...draws.normals import upper_factor
from ...draws.presample import Sketch
from ...draws.sampler import Sampler, blocks
from .. import tail_sums
from ..base import Arrays, Batch, Method, Question, Review, replicate_sizes
from ..tail_sums import Term
from .direction import monotone_direction
from .lines import Lines, LineSampler, Points, Setting
from .pilot import run_pilot

_ENOUGH_DRAWS = 300
_TAMEABLE_TAIL_INDEX = 1.05  # the tilt that suits index 1.1 keeps the variance finite down to here


class LineSampling(Method):
    """It has no options: a pilot run tunes it."""

    name = "line"
    dimensions = tail_sums.DIMENSIONS | {
        "slope": ("level", "asset"),
        "line": ("asset",),
        "direction": ("component", "asset"),
        "mixture": ("component", "setting"),
        "tail_width": (),
    }
    labels = tail_sums.LABELS | {"setting": tuple(setting.name.lower() for setting in Setting)}

    def objection(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        copula, signs = portfolio.model.copula, np.sign(portfolio.net_exposures)
        assert isinstance(copula, EllipticalCopula)
        correlation = copula.correlation(len(signs))
        if (signs * (correlation @ signs) > 1e-6).all():
            return None
        factor = upper_factor(correlation)
        if np.abs(np.diag(factor)).min() > 1e-6:
            return None
        if (
            np.linalg.norm(factor @ signs) > 1e-6
            and monotone_direction(signs, signs, correlation, factor).any()
        ):
            return None
        return "the correlation matrix is singular, and no direction raises every position's loss"

    def calibrate(
        self, question: Question, sampler: Sampler, presample: Sketch, rng: np.random.Generator
    ) -> Arrays:
        return run_pilot(question, sampler, presample, rng)

    def replan(self, question: Question, plan: Arrays, sums: Arrays) -> Arrays:
        return tail_sums.refined_thresholds(question, plan, sums)

    def shapes(self, question: Question, size: int) -> tuple[dict[str, tuple[int, ...]], ...]:
        return tail_sums.shapes(question, size)

    def prepare(self, sampler: Sampler, plan: Arrays) -> LineSampler:
        return LineSampler(sampler, plan["line"], plan["direction"], plan["mixture"])

    def compute(
        self,
        question: Question,
        prepared: LineSampler,
        plan: Arrays,
        draws: int,
        rng: np.random.Generator,
        keep: int,
    ) -> Batch:
        size = prepared.sampler.size
        batch, start = tail_sums.empty_batch(self.shapes(question, size), keep), 0
        for replicate, count in enumerate(replicate_sizes(draws)):
            sums = {name: values[replicate] for name, values in batch.sums.items()}
            for lines in prepared.draw(rng, list(blocks(count, size))):
                points = _add_block(sums, plan, prepared, lines)
                tail_sums.keep_samples(batch, start, points.losses, points.weights)
                start += len(points.weights)
        return batch

    def estimate(self, question: Question, plan: Arrays, sums: Arrays) -> Floats:
        return tail_sums.contributions(question, sums, plan["slope"])

    def review(
        self, question: Question, portfolio: Portfolio, plan: Arrays, sums: Arrays
    ) -> Review:
        effective = int(tail_sums.effective_draws(sums).min())
        gains, losses = portfolio.tail_indices()
        wild = np.minimum(gains, losses) <= _TAMEABLE_TAIL_INDEX
        wild &= question.measure.name == "es" and losses.min() <= _TAMEABLE_TAIL_INDEX
        warning = (
            f"The draws' weights are worth only {effective} equal ones, too few to trust the "
            "standard errors. Raise draws."
        )
        return Review(
            settled=effective >= _ENOUGH_DRAWS,
            warnings=() if effective >= _ENOUGH_DRAWS else (warning,),
            infinite_variance=tuple(np.flatnonzero(wild).tolist()),
            diagnostics={"effective_draws": effective},
        )


def _add_block(sums: Arrays, plan: Arrays, sampler: LineSampler, lines: Lines) -> Points:
    """Add the lines to one replicate's sums. Returns their draws from the crisis event."""
    thresholds, scalars = plan["threshold"], sums["scalars"]
    crossings = [sampler.cross(lines, t, sampler.guess(lines, k)) for k, t in enumerate(thresholds)]
    for level, crossing in enumerate(crossings):
        scalars[level, Term.DRAWS] += len(lines.base)
        scalars[level, Term.THRESHOLD] += len(lines.base) * thresholds[level]
        scalars[level, Term.DENSITY : Term.PLANE_WEIGHT + 1] += crossing.weights.sum()
        scalars[level, Term.PLANE_SQUARE] += crossing.weights @ crossing.weights
        sums["plane"][level] += crossing.weights @ crossing.losses
    if "tail" not in sums:
        scalars[0, Term.EXCEEDANCE] += sampler.exceedance(lines, crossings[0]).sum()
        return crossings[0]

    upper = crossings[1] if len(crossings) == 2 else None
    event = sampler.beyond(lines, crossings[0], upper, float(plan["tail_width"]))
    sums["tail"] += event.weights @ event.losses
    if len(crossings) == 2:
        beyond = sampler.exceedance(lines, crossings[1]).sum() + np.array([event.weights.sum(), 0])
        scalars[:, [Term.EXCEEDANCE, Term.TAIL_WEIGHT]] += beyond[:, None]
    else:
        scalars[0, Term.EXCEEDANCE] += sampler.exceedance(lines, crossings[0], event).sum()
        scalars[0, Term.TAIL_WEIGHT] += event.weights.sum()
    return event
