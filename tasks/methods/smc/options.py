"""Read and check the options of method `smc`."""

from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ....models.families import checked_number
from ...question import Question
from ..options import named_option, whole_option

OPTIONS = ("levels", "kernel", "sweeps", "resample_below")
_KERNELS, _SPACINGS = ("invariant", "uniform", "beta"), ("adaptive", "paper")
_MOST_LEVELS = 100


@dataclass(frozen=True)
class Options:
    """The checked options. `tails` are the probabilities beyond every rung, the question's too."""

    tails: Floats
    kernel: str
    sweeps: int | None
    resample_below: float

    @staticmethod
    def of(question: Question) -> "Options":
        """The options, or their defaults."""
        below = checked_number(
            "options.resample_below", question.options.get("resample_below", 0.5)
        )
        if not 0 <= below <= 1:
            raise InputError(f"options.resample_below is a share from 0 to 1, not {below:g}.")
        kernel = named_option(question, "kernel", _KERNELS)
        if not question.tails.size and (kernel != "invariant" or "levels" in question.options):
            raise InputError(
                "options.levels and the paper's kernels need a measure with a level. Remove them."
            )
        tails = _tails(question) if question.tails.size else question.tails
        return Options(tails, kernel, whole_option(question, "sweeps", 1, 1000), below)


def _tails(question: Question) -> Floats:
    stated, own = question.options.get("levels"), question.tails
    decades, nearest = 0.1 ** np.arange(9)[:, None], 1e-6
    if isinstance(stated, list | tuple):
        levels = np.array([checked_number("options.levels", level) for level in stated])
        if len(levels) > _MOST_LEVELS or not ((levels > 0) & (1 - levels >= own[-1])).all():
            raise InputError(
                f"options.levels must be at most {_MOST_LEVELS} confidences, above 0 and up to "
                f"the measure's own, {1 - own[-1]:.12g}."
            )
        tails = 1 - levels
    elif named_option(question, "levels", _SPACINGS) == "paper":
        tails = np.r_[np.arange(1, 10) / 10, (decades * [0.05, 0.01]).ravel()]
    else:
        tails, nearest = (decades * [0.3, 0.1]).ravel(), 0.4
    apart = np.abs(np.log(tails[:, None] / own)).min(axis=1) > nearest
    return np.unique(np.r_[tails[apart & (tails > own[-1])], own])[::-1]
