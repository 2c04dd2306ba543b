"""A model's next period, when only its volatilities and correlations have moved since its fit."""

from dataclasses import dataclass, field
from typing import Any

from .arrays import Floats
from .model import Model


@dataclass(frozen=True, eq=False)
class Outlook:
    """The model with each loss stretched about its mean, and perhaps with other correlations.

    The margins keep their shapes, so the model's tables serve every outlook of it.
    """

    model: Model
    volatility_ratios: Floats  # by asset: the period's volatility over the model's
    correlation: Floats | None = None
    #: What samplers have derived from it, by their assets, so that all books share the work.
    derived: dict[tuple[str, ...], Any] = field(default_factory=dict, init=False, repr=False)
