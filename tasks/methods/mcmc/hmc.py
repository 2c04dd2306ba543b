"""Method `hmc`."""

from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.families import checked_number
from ....models.portfolio import Portfolio
from ...dependence.kernel import Kernel
from ...question import Question
from ...tally.blocks import Arrays, Weighted
from ..line.method import lines_miss
from ..options import collective_option, named_option, whole_option
from .base import ChainMethod
from .frame import Frame
from .hamiltonian import MOST_STEPS, Hamiltonian, tuned_by_paper, tuned_by_trials
from .review import ergodicity_warnings
from .target import Target

_WARM_UPS = ("trials", "paper")


class HamiltonianMonteCarlo(ChainMethod):
    """Options `collective`, `warm_up`, and to overrule it `step_size` and `steps`."""

    name = "hmc"
    options = (*ChainMethod.options, "collective", "warm_up", "step_size", "steps")
    reported = (*ChainMethod.reported, "energy_error")
    dimensions = dict(ChainMethod.dimensions) | {"step_size": (), "steps": ()}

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
        frame = Frame.of(points, target.event, target.sampler.losses.spreads)
        options = target.question.options
        tune = tuned_by_paper if options.get("warm_up") == "paper" else tuned_by_trials
        tuned = tune(Hamiltonian.of(target.density, target.event, frame, 1.0, 1, True), starts, rng)
        step = options.get("step_size", tuned.step)
        steps = options.get("steps", max(tuned.steps, 1))
        return frame.plan() | {"step_size": np.array(float(step)), "steps": np.array(float(steps))}

    def kernel(self, target: Target) -> Kernel:
        plan, jitter = target.plan, target.question.options.get("warm_up") != "paper"
        settings = float(plan["step_size"]), int(plan["steps"]), jitter
        kernel = Hamiltonian.of(target.density, target.event, Frame.from_plan(plan), *settings)
        return target.with_collective_moves(kernel, 1)

    def settings(self, question: Question, plan: Arrays) -> dict[str, Any]:
        return {"step_size": float(plan["step_size"]), "steps": int(plan["steps"])}

    def warnings(
        self, question: Question, portfolio: Portfolio, plan: Arrays, effective: int
    ) -> list[str]:
        return ergodicity_warnings(question, portfolio, crosses_tails=False)
