"""Method `mh`: choose a proposal by the guideline of Koike and Minami (2019, section 5.4)."""

import math
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ....models.families import checked_number
from ....models.portfolio import Portfolio
from ...question import Question
from ...simulate.markov.kernel import Kernel, trial
from ...simulate.sweeps import HIGH_RATE, USEFUL_RATE
from ...tally.blocks import Arrays, Weighted
from ..needs import Need
from ..options import collective_option, named_option
from . import metropolis
from .base import FEW_PROPOSALS, ChainMethod
from .frame import Frame
from .review import ergodicity_warnings
from .target import GUIDE, Target

PROPOSALS = ("auto", "random_walk", "elliptical", "dirichlet", "mpcn", "line")
_SLOWEST_JUMP = 0.2  # a tenth of what independent draws give
_STEPS_PER_MOVE = 4


class MetropolisHastings(ChainMethod):
    """Options `proposal` and `collective`, and for MpCN `rho`.

    Only proposal `line` does without the losses' joint density, so it serves options and atoms.
    """

    name = "mh"
    needs = (Need.CURVES, Need.ONE_PERIOD, Need.CRISIS)
    options = (*ChainMethod.options, "proposal", "rho", "collective")
    dimensions = dict(ChainMethod.dimensions) | {
        "proposal": (),
        "latent": (),
        "scale": (),
        "shape": ("asset",),
    }

    def check_options(self, question: Question) -> None:
        super().check_options(question)
        collective_option(question)
        proposal, rho = named_option(question, "proposal", PROPOSALS), question.options.get("rho")
        if rho is not None and (
            proposal != "mpcn" or not 0 <= checked_number("options.rho", rho) < 1
        ):
            raise InputError("options.rho must be from 0 to below 1, and needs proposal 'mpcn'.")

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        if not portfolio.linear:
            if named_option(question, "proposal", PROPOSALS) not in ("auto", "line"):
                return f"without proposal 'line', {Need.LINEAR.value}"
            guide = GUIDE.why_unsuitable(question, portfolio, draws)
            return guide or super().why_unsuitable(question, portfolio, draws)
        if not Need.DENSITY.is_met(question, portfolio):
            return Need.DENSITY.value
        if question.options.get("proposal") == "dirichlet" and _corner(question, portfolio) is None:
            return (
                "the Dirichlet proposal needs the VaR event, and losses that are all bounded on "
                "one side"
            )
        return super().why_unsuitable(question, portfolio, draws)

    def tune_kernel(
        self, target: Target, points: Weighted, starts: Floats, rng: np.random.Generator
    ) -> Arrays:
        if not target.sampler.portfolio.linear:
            return {
                "proposal": np.array(float(PROPOSALS.index("line"))),
                "scale": np.ones(()),
                "latent": np.zeros(()),
            }
        question, corner = target.question, _corner(target.question, target.sampler.portfolio)
        named = named_option(question, "proposal", PROPOSALS)
        if (
            named in ("auto", "elliptical")
            and (rate := target.renewal_rate(starts, rng)) >= USEFUL_RATE
        ):
            number, one = np.array(float(PROPOSALS.index("elliptical"))), np.ones(())
            return {"proposal": number, "latent": one, "scale": one, "renewal_rate": rate}
        frame = Frame.of(points, target.event, target.sampler.losses.spreads)
        proposal = _guideline(target, corner is not None, rng) if named == "auto" else named
        plan = frame.plan() | {"proposal": np.array(float(PROPOSALS.index(proposal)))}
        if proposal == "line" and not target.plan["guided"]:
            raise InputError(FEW_PROPOSALS)
        if corner is not None and proposal == "dirichlet":
            plan["shape"] = metropolis.dirichlet_shapes(points, corner)

        plan["latent"] = np.zeros(())
        gain, plan["scale"] = _best_scale(target, plan, starts, rng)
        if (
            (gain < _SLOWEST_JUMP or _peaked(target))
            and proposal == "mpcn"
            and question.kind == "var"
            and _latent_kernel(target, 1.0)
        ):
            plan["latent"] = np.ones(())
            gain, plan["scale"] = _best_scale(target, plan, starts, rng)
        if gain < _SLOWEST_JUMP and named == "auto" and target.plan["guided"]:
            plan["proposal"] = np.array(float(PROPOSALS.index("line")))
        return plan

    def kernel(self, target: Target) -> Kernel:
        if (rate := target.plan.get("renewal_rate", 0)) and target.renew:
            renewing = metropolis.Renewing(target.density, target.event, target.renew)
            return target.with_collective_moves(
                renewing, _STEPS_PER_MOVE * (4 if rate >= HIGH_RATE else 1)
            )
        kernel = _kernel(target, target.plan)
        in_losses = isinstance(kernel, metropolis.Metropolis)
        return target.with_collective_moves(kernel, _STEPS_PER_MOVE) if in_losses else kernel

    def settings(self, question: Question, plan: Arrays) -> dict[str, Any]:
        proposal, scale = PROPOSALS[int(plan["proposal"])], float(plan["scale"])
        return {"proposal": proposal} | {
            "mpcn": {"rho": 1 - scale**2, "latent": bool(plan["latent"])},
            "random_walk": {"scale": scale},
            "elliptical": {"latent": bool(plan["latent"])},
        }.get(proposal, {})

    def warnings(
        self, question: Question, portfolio: Portfolio, plan: Arrays, effective: int
    ) -> list[str]:
        proposal = PROPOSALS[int(plan["proposal"])]
        if proposal == "line":  # its weights are bounded, so the chain is uniformly ergodic
            return []
        return ergodicity_warnings(question, portfolio, crosses_tails=proposal != "random_walk")


def _best_scale(
    target: Target, plan: Arrays, starts: Floats, rng: np.random.Generator
) -> tuple[float, Floats]:
    """How far trials move under the best scale, less if few steps are taken, and that scale."""
    frame, options, found = Frame.from_plan(plan), target.question.options, []
    largest = {"random_walk": 2.4 / math.sqrt(frame.size), "mpcn": 1.0}.get(
        PROPOSALS[int(plan["proposal"])]
    )
    scales = (
        largest * 0.6 ** np.arange(12)
        if largest and "rho" not in options
        else np.sqrt([1 - options.get("rho", 0.0)])
    )
    for scale in scales:
        path, rate = trial(_kernel(target, plan | {"scale": scale}), starts, rng, 12)
        found.append((frame.jump(path) * min(rate / 0.15, 1), float(scale)))
        if rate > 0.5:
            break
    return max(found)[0], np.array(max(found)[1])


def _kernel(target: Target, plan: Arrays) -> Kernel:
    proposal = PROPOSALS[int(plan["proposal"])]
    if proposal == "line":
        return metropolis.Resampler(target.proposals)
    frame, scale = Frame.from_plan(plan), float(plan["scale"])
    if plan["latent"]:
        return _latent_kernel(target, scale)
    if proposal == "dirichlet":
        corner = _corner(target.question, target.sampler.portfolio)
        assert corner is not None
        propose = metropolis.dirichlet(frame, corner, plan["shape"])
    elif proposal == "elliptical":
        propose = metropolis.elliptical()
    else:
        propose = (metropolis.mpcn if proposal == "mpcn" else metropolis.random_walk)(scale)
    return metropolis.Metropolis(target.density, target.event, frame, propose)


def _latent_kernel(target: Target, scale: float) -> Any:
    return target.collective.on_plane(target.density, float(target.plan["threshold"][0]), scale)


def _corner(question: Question, portfolio: Portfolio) -> Floats | None:
    """The least or greatest losses, if they and the VaR plane bound a simplex."""
    ends = [end for end in portfolio.supports().T if np.isfinite(end).all()]
    return ends[0] if ends and question.kind == "var" else None


def _peaked(target: Target) -> bool:
    """Whether a t copula gives the density peaks at the margins' ends, which trap a chain."""
    portfolio = target.sampler.portfolio
    _, df = portfolio.model.copula.normal_mixture(len(portfolio.assets)) or (None, math.inf)
    return math.isfinite(df) and bool(np.isfinite(portfolio.supports()).any())


def _guideline(target: Target, simplex: bool, rng: np.random.Generator) -> str:
    """The paper's figure 7, with weak tail dependence counted as negative: both give modes."""
    losses, _ = target.sampler.draw(rng, 4096)
    high = losses > np.quantile(losses, 0.98, axis=0)
    together = (high.T.astype(np.float32) @ high).min() > 0.2 * high.sum(axis=0).max()
    if simplex and not _peaked(target):
        return "random_walk" if together else "dirichlet"
    return "mpcn"
