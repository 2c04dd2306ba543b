"""Method `hmc`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.families import checked_number
from ....models.portfolio import Portfolio
from ...question import Question
from ...simulate.markov.kernel import Kernel
from ...simulate.markov.moves import LARGE_BOOK
from ...tally.blocks import Arrays, Weighted
from ..line.method import lines_miss
from ..options import collective_option, named_option, whole_option
from .base import ChainMethod
from .frame import Frame
from .hamiltonian import MOST_STEPS, Hamiltonian, tuned_by_paper, tuned_by_trials, tuned_latent
from .review import ergodicity_warnings
from .target import Target

_WARM_UPS = ("trials", "paper")
_LATENT_STEPS_PER_MOVE = 8


class HamiltonianMonteCarlo(ChainMethod):
    """Options `collective`, `warm_up`, and to overrule it `step_size` and `steps`."""

    name = "hmc"
    options = (*ChainMethod.options, "collective", "warm_up", "step_size", "steps")
    reported = (*ChainMethod.reported, "energy_error")
    dimensions = dict(ChainMethod.dimensions) | {
        "step_size": (),
        "steps": (),
        "latent_axes": ("momentum", "place"),
    }

    def check_options(self, question: Question) -> None:
        super().check_options(question)
        named_option(question, "warm_up", _WARM_UPS)
        collective_option(question)
        whole_option(question, "steps", 1, MOST_STEPS)
        checked_number("options.step_size", question.options.get("step_size", 1), positive=True)

    def preferred(self, question: Question, portfolio: Portfolio) -> bool:
        """Its paths bounce along the narrow wedge that opposed constraints leave."""
        return lines_miss(question, portfolio)

    def tune_kernel(
        self, target: Target, points: Weighted, starts: Floats, rng: np.random.Generator
    ) -> Arrays:
        options = target.question.options
        if latent := _latent(target):
            rows = rng.choice(len(points.weights), 512, p=points.weights / points.weights.sum())
            plan = {"latent_axes": latent.matched_axes(points.losses[rows], rng)}
            tuned = tuned_latent(replace(latent, axes=plan["latent_axes"]), starts, rng)
        else:
            frame = Frame.of(points, target.event, target.sampler.losses.spreads)
            tune = tuned_by_paper if options.get("warm_up") == "paper" else tuned_by_trials
            untuned = Hamiltonian.of(target.density, target.event, frame, 1.0, 1, True)
            plan, tuned = frame.plan(), tune(untuned, starts, rng)
        step = options.get("step_size", tuned.step)
        steps = options.get("steps", max(tuned.steps, 1))
        return plan | {"step_size": np.array(float(step)), "steps": np.array(float(steps))}

    def kernel(self, target: Target) -> Kernel:
        plan, jitter = target.plan, target.question.options.get("warm_up") != "paper"
        within, steps = (
            (target.density, target.event),
            (float(plan["step_size"]), int(plan["steps"])),
        )
        if "latent_axes" in plan:
            kernel = target.collective.hamiltonian(*within, plan["latent_axes"], *steps)
            return target.with_collective_moves(kernel, _LATENT_STEPS_PER_MOVE)
        kernel = Hamiltonian.of(*within, Frame.from_plan(plan), *steps, jitter)
        return target.with_collective_moves(kernel, 1)

    def settings(self, question: Question, plan: Arrays) -> dict[str, Any]:
        steps = {"step_size": float(plan["step_size"]), "steps": int(plan["steps"])}
        return steps | {"latent": "latent_axes" in plan}

    def warnings(
        self, question: Question, portfolio: Portfolio, plan: Arrays, effective: int
    ) -> list[str]:
        return ergodicity_warnings(question, portfolio, crosses_tails="latent_axes" in plan)


def _latent(target: Target) -> Any:
    """The untuned kernel in the latent coordinates, where it is the better one."""
    question = target.question
    by_trials = question.options.get("warm_up") != "paper"
    if not (by_trials and question.event is None and target.sampler.size >= LARGE_BOOK):
        return None
    return target.collective.hamiltonian(target.density, target.event, np.eye(2), 1.0, 1)
