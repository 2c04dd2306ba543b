"""Method `hmc`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.families import checked_number
from ....models.portfolio import Portfolio
from ...question import Question
from ...records import ABSENT, Record, stored
from ...simulate.markov.kernel import Kernel
from ...simulate.markov.moves import LARGE_BOOK
from ...tally.blocks import Weighted
from ...tally.plan import Plan
from ..line.method import lines_miss
from ..options import collective_option, named_option, whole_option
from .base import ChainMethod
from .frame import Frame
from .hamiltonian import MOST_STEPS, Hamiltonian, tune_by_paper, tune_by_trials, tune_latent
from .review import ergodicity_warnings
from .target import ChainTuning, Target

_WARM_UPS = ("trials", "paper")
_LATENT_STEPS_PER_MOVE = 8


class HamiltonianSettings(Record):
    """What tuning chooses. The chain moves in a `frame` of the losses, or else in latent space."""

    step_size: float
    steps: int
    frame: Frame | None = None
    latent_axes: Floats = stored("momentum", "place", default=ABSENT)


class HamiltonianMonteCarlo(ChainMethod[HamiltonianSettings]):
    """Hamiltonian Monte Carlo. Options `collective`, `warm_up`, `step_size` and `steps`."""

    name = "hmc"
    options = (*ChainMethod.options, "collective", "warm_up", "step_size", "steps")
    reported = (*ChainMethod.reported, "energy_error")
    settings_type = HamiltonianSettings

    def check_options(self, question: Question) -> None:
        super().check_options(question)
        named_option(question, "warm_up", _WARM_UPS)
        collective_option(question)
        whole_option(question, "steps", 1, MOST_STEPS)
        checked_number("options.step_size", question.options.get("step_size", 1), positive=True)

    def preferred(self, question: Question, portfolio: Portfolio) -> bool:
        """Hamiltonian paths bounce along the narrow wedge that opposed constraints leave."""
        return lines_miss(question, portfolio)

    def tune_kernel(
        self, target: Target, points: Weighted, starts: Floats, rng: np.random.Generator
    ) -> HamiltonianSettings:
        options, frame, axes = target.question.options, None, ABSENT
        if latent := _latent(target):
            rows = rng.choice(len(points.weights), 512, p=points.weights / points.weights.sum())
            axes = latent.matched_axes(points.losses[rows], rng)
            tuned = tune_latent(replace(latent, axes=axes), starts, rng)
        else:
            frame = Frame.of(points, target.event, target.sampler.losses.spreads)
            tune = tune_by_paper if options.get("warm_up") == "paper" else tune_by_trials
            tuned = tune(
                Hamiltonian.of(target.density, target.event, frame, 1.0, 1, True), starts, rng
            )
        step = float(options.get("step_size", tuned.step))
        steps = int(options.get("steps", max(tuned.steps, 1)))
        return HamiltonianSettings(step_size=step, steps=steps, frame=frame, latent_axes=axes)

    def kernel(self, target: Target, settings: HamiltonianSettings) -> Kernel:
        within, steps = (target.density, target.event), (settings.step_size, settings.steps)
        if settings.frame is None:
            kernel = target.collective.hamiltonian(*within, settings.latent_axes, *steps)
            return target.with_collective_moves(kernel, _LATENT_STEPS_PER_MOVE)
        jitter = target.question.options.get("warm_up") != "paper"
        return target.with_collective_moves(
            Hamiltonian.of(*within, settings.frame, *steps, jitter), 1
        )

    def describe(self, question: Question, settings: HamiltonianSettings) -> dict[str, Any]:
        latent = settings.frame is None
        return {"step_size": settings.step_size, "steps": settings.steps, "latent": latent}

    def warnings(
        self, question: Question, portfolio: Portfolio, plan: Plan[ChainTuning]
    ) -> list[str]:
        settings: HamiltonianSettings = plan.tuning.kernel
        return ergodicity_warnings(question, portfolio, crosses_tails=settings.frame is None)


def _latent(target: Target) -> Any:
    """The untuned kernel in the latent coordinates, where it is the better one."""
    question = target.question
    by_trials = question.options.get("warm_up") != "paper"
    if not (by_trials and question.event is None and target.sampler.size >= LARGE_BOOK):
        return None
    return target.collective.hamiltonian(target.density, target.event, np.eye(2), 1.0, 1)
