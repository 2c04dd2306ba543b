"""Method `mh`: choose a proposal by the guideline of Koike and Minami (2019, section 5.4)."""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ....models.families import checked_number
from ....models.portfolio import Portfolio
from ...question import Question
from ...records import ABSENT, Record, stored
from ...simulate.markov.kernel import Kernel, trial
from ...simulate.sweeps import HIGH_RATE, USEFUL_RATE
from ...tally.blocks import Weighted
from ...tally.plan import Plan
from ..needs import Need
from ..options import collective_option, named_option
from . import metropolis
from .base import FEW_PROPOSALS, ChainMethod
from .frame import Frame
from .review import ergodicity_warnings
from .target import GUIDE, ChainTuning, Target


class Proposal(IntEnum):
    """The values of option `proposal`, by the numbers that a plan stores."""

    AUTO = 0
    RANDOM_WALK = 1
    ELLIPTICAL = 2
    DIRICHLET = 3
    MPCN = 4
    LINE = 5


PROPOSALS = tuple(proposal.name.lower() for proposal in Proposal)
_SLOWEST_JUMP = 0.2  # a tenth of what independent draws give
_STEPS_PER_MOVE = 4


class MetropolisSettings(Record):
    """What tuning chooses for a Metropolis–Hastings kernel."""

    proposal: Proposal
    latent: bool  # whether it proposes latent vectors, and not losses
    scale: float
    frame: Frame | None = None
    dirichlet_shapes: Floats = stored("asset", name="shape", default=ABSENT)
    renewal_rate: float | None = None  # if the proposal is a renewal of the latent vector


class MetropolisHastings(ChainMethod[MetropolisSettings]):
    """Metropolis–Hastings. Options `proposal` and `collective`, and for MpCN `rho`.

    Only proposal `line` does without the losses' joint density, so it serves options and atoms.
    """

    name = "mh"
    needs = (Need.STRUCTURE, Need.CURVES, Need.ONE_PERIOD, Need.CRISIS)
    options = (*ChainMethod.options, "proposal", "rho", "collective")
    settings_type = MetropolisSettings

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
    ) -> MetropolisSettings:
        if not target.sampler.portfolio.linear:
            return MetropolisSettings(proposal=Proposal.LINE, latent=False, scale=1.0)
        question, corner = target.question, _corner(target.question, target.sampler.portfolio)
        named = Proposal[named_option(question, "proposal", PROPOSALS).upper()]
        if (
            named in (Proposal.AUTO, Proposal.ELLIPTICAL)
            and (rate := target.renewal_rate(starts, rng)) >= USEFUL_RATE
        ):
            return MetropolisSettings(
                proposal=Proposal.ELLIPTICAL, latent=True, scale=1.0, renewal_rate=rate
            )
        frame = Frame.of(points, target.event, target.sampler.losses.spreads)
        proposal = _guideline(target, corner is not None, rng) if named is Proposal.AUTO else named
        if proposal is Proposal.LINE and not target.guided:
            raise InputError(FEW_PROPOSALS)
        settings = MetropolisSettings(proposal=proposal, latent=False, scale=1.0, frame=frame)
        if corner is not None and proposal is Proposal.DIRICHLET:
            settings = settings.replace(
                dirichlet_shapes=metropolis.dirichlet_shapes(points, corner)
            )

        gain, settings = _best_scale(target, settings, frame, starts, rng)
        if (
            (gain < _SLOWEST_JUMP or _has_peaks(target))
            and proposal is Proposal.MPCN
            and question.kind == "var"
            and _latent_kernel(target, 1.0)
        ):
            gain, settings = _best_scale(target, settings.replace(latent=True), frame, starts, rng)
        if gain < _SLOWEST_JUMP and named is Proposal.AUTO and target.guided:
            return settings.replace(proposal=Proposal.LINE)
        return settings

    def kernel(self, target: Target, settings: MetropolisSettings) -> Kernel:
        if (rate := settings.renewal_rate) and target.renew:
            renewing = metropolis.Renewing(target.density, target.event, target.renew)
            return target.with_collective_moves(
                renewing, _STEPS_PER_MOVE * (4 if rate >= HIGH_RATE else 1)
            )
        kernel = _kernel(target, settings)
        in_losses = isinstance(kernel, metropolis.Metropolis)
        return target.with_collective_moves(kernel, _STEPS_PER_MOVE) if in_losses else kernel

    def describe(self, question: Question, settings: MetropolisSettings) -> dict[str, Any]:
        return {"proposal": PROPOSALS[settings.proposal]} | {
            Proposal.MPCN: {"rho": 1 - settings.scale**2, "latent": settings.latent},
            Proposal.RANDOM_WALK: {"scale": settings.scale},
            Proposal.ELLIPTICAL: {"latent": settings.latent},
        }.get(settings.proposal, {})

    def warnings(
        self, question: Question, portfolio: Portfolio, plan: Plan[ChainTuning]
    ) -> list[str]:
        settings: MetropolisSettings = plan.tuning.kernel
        if settings.proposal is Proposal.LINE:  # its bounded weights make it uniformly ergodic
            return []
        crosses_tails = settings.proposal is not Proposal.RANDOM_WALK
        return ergodicity_warnings(question, portfolio, crosses_tails=crosses_tails)


def _best_scale(
    target: Target,
    settings: MetropolisSettings,
    frame: Frame,
    starts: Floats,
    rng: np.random.Generator,
) -> tuple[float, MetropolisSettings]:
    """How far trials move under the best scale, less if few steps are taken, and its settings."""
    options, found = target.question.options, []
    largest = {Proposal.RANDOM_WALK: 2.4 / math.sqrt(frame.size), Proposal.MPCN: 1.0}
    scales = np.sqrt([1 - options.get("rho", 0.0)])
    if settings.proposal in largest and "rho" not in options:
        scales = largest[settings.proposal] * 0.6 ** np.arange(12)
    for scale in scales.tolist():
        path, rate = trial(_kernel(target, settings.replace(scale=scale)), starts, rng, 12)
        found.append((frame.jump(path) * min(rate / 0.15, 1), scale))
        if rate > 0.5:
            break
    gain, scale = max(found)
    return gain, settings.replace(scale=scale)


def _kernel(target: Target, settings: MetropolisSettings) -> Kernel:
    proposal, frame, scale = settings.proposal, settings.frame, settings.scale
    if proposal is Proposal.LINE:
        return metropolis.Resampler(target.proposals)
    if settings.latent or frame is None:
        return _latent_kernel(target, scale)
    if proposal is Proposal.DIRICHLET:
        corner = _corner(target.question, target.sampler.portfolio)
        assert corner is not None
        propose = metropolis.dirichlet(frame, corner, settings.dirichlet_shapes)
    elif proposal is Proposal.ELLIPTICAL:
        propose = metropolis.elliptical()
    else:
        propose = (metropolis.mpcn if proposal is Proposal.MPCN else metropolis.random_walk)(scale)
    return metropolis.Metropolis(target.density, target.event, frame, propose)


def _latent_kernel(target: Target, scale: float) -> Any:
    return target.collective.on_plane(target.density, float(target.plan.threshold[0]), scale)


def _corner(question: Question, portfolio: Portfolio) -> Floats | None:
    """The least or greatest losses, if they and the VaR plane bound a simplex."""
    ends = [end for end in portfolio.supports().T if np.isfinite(end).all()]
    return ends[0] if ends and question.kind == "var" else None


def _has_peaks(target: Target) -> bool:
    """Whether a t copula gives the density peaks at the margins' ends, which trap a chain."""
    portfolio = target.sampler.portfolio
    _, df = portfolio.model.copula.normal_mixture(len(portfolio.assets)) or (None, math.inf)
    return math.isfinite(df) and bool(np.isfinite(portfolio.supports()).any())


def _guideline(target: Target, simplex: bool, rng: np.random.Generator) -> Proposal:
    """The paper's figure 7, with weak tail dependence counted as negative: both give modes."""
    losses, _ = target.sampler.draw(rng, 4096)
    high = losses > np.quantile(losses, 0.98, axis=0)
    together = (high.T.astype(np.float32) @ high).min() > 0.2 * high.sum(axis=0).max()
    if simplex and not _has_peaks(target):
        return Proposal.RANDOM_WALK if together else Proposal.DIRICHLET
    return Proposal.MPCN
