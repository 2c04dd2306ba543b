"""Line sampling: every draw lands exactly on the plane S = VaR, or inside the tail.

Given all but one coordinate of the latent vector, the probability of the tail and the density on
the plane have closed forms (conditional Monte Carlo: Fu, Hong and Hu 2009). There is no window,
bandwidth or chain. The method fails only where the correlation matrix is singular in such a way
that no direction raises every position's loss.
"""

import math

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
from .lines import Lines, LineSampler, Setting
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

    def compute(
        self,
        question: Question,
        sampler: Sampler,
        plan: Arrays,
        draws: int,
        rng: np.random.Generator,
        keep: int,
    ) -> Batch:
        lines_sampler = LineSampler(sampler, plan["line"], plan["direction"], plan["mixture"])
        batch, start = tail_sums.empty_batch(self.shapes(question, sampler.size), keep), 0
        for replicate, size in enumerate(replicate_sizes(draws)):
            sums = {name: values[replicate] for name, values in batch.sums.items()}
            for lines in lines_sampler.draw(rng, list(blocks(size, sampler.size))):
                tail_sums.keep_samples(batch, start, *_add_block(sums, plan, lines_sampler, lines))
                start += len(lines.weights)
        return batch

    def estimate(self, question: Question, plan: Arrays, sums: Arrays) -> Floats:
        return tail_sums.contributions(question, sums, plan["slope"])

    def review(self, question: Question, portfolio: Portfolio, sums: Arrays) -> Review:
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


def _add_block(
    sums: Arrays, plan: Arrays, sampler: LineSampler, lines: Lines
) -> tuple[Floats, Floats]:
    """Add the lines to one replicate's sums. Returns their draws from the event, and weights."""
    crossings = []
    for level, threshold in enumerate(plan["threshold"]):
        crossing = sampler.cross(lines, threshold, sampler.guess(lines, level))
        scalars = sums["scalars"][level]
        scalars[Term.DRAWS] += len(crossing.roots)
        scalars[Term.THRESHOLD] += len(crossing.roots) * threshold
        scalars[Term.EXCEEDANCE] += crossing.exceedance.sum()
        scalars[Term.DENSITY : Term.PLANE_WEIGHT + 1] += crossing.density.sum()
        scalars[Term.PLANE_SQUARE] += crossing.density @ crossing.density
        sums["plane"][level] += crossing.density @ crossing.losses
        crossings.append(crossing)
    if "tail" not in sums:
        return crossings[0].losses, crossings[0].density

    banded = len(crossings) == 2
    upper = crossings[1].roots if banded else math.inf
    losses, weights = sampler.beyond(lines, crossings[0].roots, upper, float(plan["tail_width"]))
    sums["tail"] += weights @ losses
    sums["scalars"][:, Term.TAIL_WEIGHT] += crossings[1].exceedance.sum() if banded else 0
    sums["scalars"][0, Term.TAIL_WEIGHT] += weights.sum()
    return losses, weights
