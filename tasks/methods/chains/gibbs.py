"""Method `gibbs`."""

from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.copulas.frailty import Archimedean
from ....models.portfolio import Portfolio
from ...chains.gibbs import SCANS, Gibbs, Sweeper, selection_chances, thinning_for
from ...chains.kernel import trial
from ...question import Question
from ...tally.evidence import Arrays, Weighted
from ..options import collective_option, named_option, whole_option
from .base import ChainMethod
from .target import Target

_UPDATES = ("exact", "metropolized")
_RARE = 0.05


class GibbsSampler(ChainMethod):
    """Options `scan`, `update`, `thinning` and `collective`."""

    name = "gibbs"
    options = (*ChainMethod.options, "scan", "update", "thinning", "collective")
    dimensions = dict(ChainMethod.dimensions) | {"chance": ("asset",), "thinning": ()}

    def check_options(self, question: Question) -> None:
        super().check_options(question)
        named_option(question, "scan", SCANS)
        named_option(question, "update", _UPDATES)
        whole_option(question, "thinning", 1, 1000)
        collective_option(question)

    def objection(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        if question.kind == "var" or (
            question.event is not None and question.event.equalities.any()
        ):
            return "on a plane, no loss can change while the others stay as they are"
        archimedean = isinstance(portfolio.model.copula, Archimedean) and len(portfolio.assets) > 1
        if question.options.get("update") == "metropolized" and not archimedean:
            return "the Metropolized update is for Archimedean copulas of two or more assets"
        return super().objection(question, portfolio, draws)

    def preferred(self, question: Question, portfolio: Portfolio) -> bool:
        """Where two constraints are rare, `line` crosses one and mostly misses the other."""
        event = question.event
        if event is None or len(event.weights) < 2 or question.tail_indices(portfolio).min() <= 2:
            return False
        named = event.weights.any(axis=0)
        model = portfolio.model.select(np.array(portfolio.assets)[named].tolist())
        values = (model.sample(1000, 0) * portfolio.exposures[named]) @ event.weights[:, named].T
        met = (values >= event.lower) & (values <= event.upper)
        others = np.delete(met, met.sum(axis=0).argmin(), axis=1).all(axis=1)
        return bool(others.mean() < _RARE)

    def tune_kernel(
        self, target: Target, points: Weighted, starts: Floats, rng: np.random.Generator
    ) -> Arrays:
        covariance = np.atleast_2d(np.cov(points.losses.T, aweights=points.weights))
        plan = {"chance": selection_chances(covariance), "thinning": np.ones(())}
        thinning = whole_option(target.question, "thinning", 1, 1000)
        if thinning is None:
            path, _ = trial(_kernel(target, plan), starts, rng, 32)
            thinning = thinning_for(path, 8 if target.sampler.size <= 64 else 2)
        return plan | {"thinning": np.array(float(thinning))}

    def kernel(self, target: Target) -> Gibbs:
        return _kernel(target, target.plan)

    def settings(self, question: Question, plan: Arrays) -> dict[str, Any]:
        return {"scan": named_option(question, "scan", SCANS), "thinning": int(plan["thinning"])}


def _kernel(target: Target, plan: Arrays) -> Gibbs:
    question = target.question
    sweeper = Sweeper(
        target.sampler,
        named_option(question, "scan", SCANS),
        plan["chance"],
        question.options.get("update") == "metropolized",
        target.collective if collective_option(question) else None,
    )
    return Gibbs(target.density, target.event, sweeper, int(plan["thinning"]))
