"""Deductibles, limits, quota shares and stop-loss covers."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..layers import checked_terms
from .base import Position


@dataclass(frozen=True)
class Layer(Position):
    """exposure × min((L − attachment)⁺, limit). A share that is ceded has a negative exposure."""

    kind, size_key = "layer", "exposure"

    exposure: float
    attachment: float = 0.0
    limit: float | None = None

    def __post_init__(self) -> None:
        self._check("exposure")
        attachment, limit = checked_terms(self.attachment, self.limit)
        object.__setattr__(self, "attachment", attachment)
        object.__setattr__(self, "limit", limit)

    def loss(self, asset_loss: Floats) -> Floats:
        return self.exposure * np.clip(asset_loss - self.attachment, 0, self.limit or math.inf)

    @property
    def deltas(self) -> tuple[float]:
        """Its exposure within the layer."""
        return (self.exposure,)

    @property
    def monotone(self) -> bool:
        return True

    @property
    def ceded(self) -> bool:
        return self.exposure < 0

    @property
    def kinks(self) -> Floats:
        return self.attachment + np.array([0, self.limit] if self.limit else [0])

    @property
    def terms(self) -> str:
        """Its limit and attachment, such as "20 xs 10"."""
        return f"{f'{self.limit:.10g}' if self.limit else 'unlimited'} xs {self.attachment:.10g}"
