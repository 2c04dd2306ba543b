"""VaR contributions by integration by parts (Koike, Saporito and Targino 2021).

For any field a(x) whose coordinates sum to 1, and the joint density f,

    E[g(X); S = v] = E[(gπ − a·∇g); S ≥ v] + boundary terms,    π = −(a·∇log f + div a).

So every draw beyond VaR counts, and there is no window. The paper's field is constant, and its
weights condition on the frailty. We depart from it in three ways, to lower the variance:

- The frailty is integrated out.
- aⱼ grows with the position's own loss, so that Xπ stays bounded in a heavy tail.
- Where the density of a position given the others has no finite limit at an end of its support,
  aⱼ vanishes there. The paper's weights have infinite variance in most such cases.

Elsewhere a density that is positive at an end gives the paper's boundary term. Under a t copula,
or a Gaussian one with a negative correlation, the printed formula then diverges. Such a position
is left out of the field, and if all are, the method is refused.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...models.arrays import Floats
from ...models.copulas.base import FARTHEST_LOGIT, End
from ...models.portfolio import Portfolio
from ..question import Question
from ..simulate.sampler import Latents, Sampler, Simulator
from ..tally import levels
from ..tally.blocks import ratio
from ..tally.plan import Plan
from ..tally.sketch import Sketch
from ..tally.sums import WANTED, Sums, Term
from .mc import CrudeMonteCarlo
from .needs import JOINT_DENSITY
from .weighted import Blocks


@dataclass(frozen=True)
class Field:
    """aⱼ = φⱼ/Σφ, where φⱼ depends on position j's loss alone. It vanishes at a singular end."""

    sampler: Sampler
    kinds: np.ndarray  # (position, the margin's lower and upper end)
    ends: Floats  # the positions' losses there

    def sizes(self, losses: Floats) -> tuple[Floats, Floats]:
        """Each position's φ at these losses, and its derivative."""
        spreads, offsets = self.sampler.losses.spreads, losses - self.sampler.losses.medians
        sizes = np.hypot(offsets, spreads)
        slopes = offsets / sizes
        for kinds, ends in zip(self.kinds.T, self.ends.T, strict=True):
            tapered = kinds == End.SINGULAR
            gaps = losses - np.where(tapered, ends, 0)
            factor = np.where(tapered, np.abs(gaps) / (np.abs(gaps) + spreads), 1)
            change = tapered * np.sign(gaps) * spreads / (np.abs(gaps) + spreads) ** 2
            sizes, slopes = sizes * factor, slopes * factor + sizes * change
        used = (self.kinds != End.DIVERGES).all(axis=1)
        return sizes * used, slopes * used


class IntegrationByParts(CrudeMonteCarlo):
    """VaR contributions from every plain draw beyond VaR. The method has no options."""

    name = "ibp"
    options = ()
    automatic = replays = False
    needs = JOINT_DENSITY

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        if question.kind != "var" or question.statistics:
            return "it gives VaR contributions only"
        kinds = _end_kinds(portfolio)
        used = (kinds != End.DIVERGES).all(axis=1)
        if not used.any():
            return (
                "its weights diverge for margins whose density is positive at an end of their "
                "support, under a t copula or a Gaussian one with a negative correlation"
            )
        # The field has no direction where every φ is zero, so that must not happen in the tail.
        gaining = np.where(portfolio.exposures > 0, kinds[:, 0], kinds[:, 1]) == End.SINGULAR
        only_gaining = gaining & ((kinds == End.SINGULAR).sum(axis=1) == 1)
        if (kinds[used] == End.SINGULAR).any(axis=1).all() and not (used & only_gaining).all():
            return "its weights diverge, because the tail reaches the ends of the margins' supports"
        return super().why_unsuitable(question, portfolio, draws)

    def tune(
        self, question: Question, sampler: Simulator, presample: Sketch, rng: np.random.Generator
    ) -> Plan:
        # The window serves only for the slopes, which a narrow one would make noisy.
        wide = replace(question, options={"window": float(question.tails[0]) / 2})
        return super().tune(wide, sampler, presample, rng)

    def wanted_sums(self, question: Question, plan: Plan) -> Sums:
        return super().wanted_sums(question, plan).replace(parts=WANTED, parts_weight=WANTED)

    def add_own(self, prepared: Sampler, plan: Plan, blocks: Blocks) -> None:
        portfolio, threshold = prepared.portfolio, float(plan.threshold[0])
        supports = np.array([margin.support for margin in portfolio.model.margins.values()])
        field = Field(prepared, _end_kinds(portfolio), supports * portfolio.exposures[:, None])
        highest = np.where(field.kinds == End.FINITE, field.ends, -np.inf).max(axis=1)
        targets, parts = [], []
        for sums, block in blocks:
            losses = block.sample.losses
            rows = losses.sum(axis=1) + np.maximum((highest - losses).max(axis=1), 0) > threshold
            targets.append(sums)
            parts.append(Latents(block.source.base[rows], block.source.scales[rows]))
        # The exact margins cost a call for each asset, so a whole batch goes through at once.
        logits = prepared.logits(Latents(*map(np.concatenate, zip(*parts, strict=True))))
        values, weights = _terms(field, logits, threshold)
        edges = np.cumsum([0] + [len(part.scales) for part in parts])
        for sums, start, stop in zip(targets, edges, edges[1:], strict=False):
            sums.parts[...] += values[start:stop].sum(axis=0)
            sums.parts_weight[...] += weights[start:stop].sum()

    def contributions(self, question: Question, plan: Plan, sums: Sums) -> Floats:
        means = ratio(sums.parts, sums.parts_weight[..., None])
        gaps = levels.value_at_risk(question, sums) - means.sum(axis=-1, keepdims=True)
        return means + gaps * levels.regression_slopes(sums)[..., 0, :]

    def effective_draws(self, question: Question, sums: Sums) -> float:
        return float(sums.scalars[0, Term.EXCEEDANCE])

    def infinite_variance(
        self, question: Question, portfolio: Portfolio, indices: Floats
    ) -> np.ndarray:
        unused = (_end_kinds(portfolio) == End.DIVERGES).any(axis=1)
        return np.full(len(indices), (portfolio.tail_indices()[1][unused] <= 2).any())

    def bias(self, question: Question) -> list[str]:
        return []


def _terms(field: Field, logits: Floats, threshold: float) -> tuple[Floats, Floats]:
    """Each draw's part of E[X; S = threshold], and of the density of S there."""
    model, exposures = field.sampler.portfolio.model, field.sampler.portfolio.exposures
    units = model.by_margin("at_logit", logits)
    losses = units * exposures
    sizes, slopes = field.sizes(losses)
    whole = sizes.sum(axis=1, keepdims=True)
    shares, inside = sizes / whole, losses.sum(axis=1) > threshold
    with np.errstate(all="ignore"):  # a loss may round to the end of its support
        pulls = np.where(shares > 0, shares * model.gradient_at(units, logits) / exposures, 0)
    weights = -inside.astype(float) * (pulls + slopes * (1 - shares) / whole).sum(axis=1)
    values = losses * weights[:, None] - shares * inside[:, None]

    for position, side in np.argwhere(field.kinds == End.FINITE):
        margin, outward = list(model.margins.values())[position], 2.0 * side - 1
        moved, at_end = losses.copy(), logits.copy()
        moved[:, position] = field.ends[position, side]
        at_end[:, position] = outward * FARTHEST_LOGIT
        rows = moved.sum(axis=1) > threshold
        log_density = margin.log_density(np.array(margin.support[side]))
        log_density = log_density + model.copula.log_density_at_end(at_end[rows], position)
        sizes, _ = field.sizes(moved[rows])
        terms = (
            outward
            * np.exp(log_density)
            / exposures[position]
            * sizes[:, position]
            / sizes.sum(axis=1)
        )
        weights[rows] += terms
        values[rows] += moved[rows] * terms[:, None]
    return values, weights


def _end_kinds(portfolio: Portfolio) -> np.ndarray:
    margins, copula = list(portfolio.model.margins.values()), portfolio.model.copula
    supports = np.array([margin.support for margin in margins])
    with np.errstate(all="ignore"):
        densities = np.array(
            [m.log_density(ends) for m, ends in zip(margins, supports, strict=True)]
        )
    kinds = copula.ends(np.sign(portfolio.exposures))
    kinds[~np.isfinite(densities)] = End.SINGULAR
    kinds[np.isinf(supports)] = End.OPEN
    return kinds
