"""The part of a loss that falls in a layer, or what the layer leaves."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..layers import checked_terms
from .base import Margin, MarginWithAtoms
from .scipy_law import checked_margin

KEYS = ("layer", "net_of")  # of a job, by `net`


@dataclass(frozen=True)
class Layered(MarginWithAtoms):
    """The part of a loss X that lies in a layer: min((X − attachment)⁺, limit).

    Parameters
    ----------
    margin : margin
        The law of X.
    attachment : float
        Where the layer starts.
    limit : float, optional
        Its width. By default it has no end.
    net : bool
        Give what the layer leaves of X instead.

    Examples
    --------
    >>> from riskalloc.models import Pareto
    >>> print(Layered(Pareto(2), attachment=1, limit=5).quantile(0.99).round(3))
    5.0
    """

    margin: Margin
    attachment: float = 0.0
    limit: float | None = None
    net: bool = False

    family = "layered"

    def __post_init__(self) -> None:
        attachment, limit = checked_terms(self.attachment, self.limit)
        object.__setattr__(self, "attachment", attachment)
        object.__setattr__(self, "limit", limit)
        object.__setattr__(self, "margin", checked_margin("margin", self.margin))
        if self.margin.to_table().keys() & set(KEYS):
            raise InputError("a margin takes one `layer` or one `net_of`, not several.")

    def cdf(self, loss: Floats) -> Floats:
        return self._at_ground("cdf", loss, 1.0)

    def survival(self, loss: Floats) -> Floats:
        return self._at_ground("survival", loss, 0.0)

    def quantile(self, probability: Floats) -> Floats:
        return self._payout(self.margin.quantile(probability))

    def upper_quantile(self, probability: Floats) -> Floats:
        return self._payout(self.margin.upper_quantile(probability))

    @property
    def _width(self) -> float:
        return self.limit or math.inf

    def _payout(self, ground: Floats) -> Floats:
        above = ground - self.attachment
        if not self.net:
            return np.clip(above, 0, self._width)
        beyond = np.maximum(above - self.limit, 0) if self.limit else 0.0
        return np.minimum(ground, self.attachment) + beyond

    def _at_ground(self, function: str, loss: Floats, at_top: float) -> Floats:
        """The margin's `function` at the greatest ground-up loss that pays at most `loss`."""
        if self.net:
            ground = np.where(loss < self.attachment, loss, loss + self._width)
        else:
            ground = np.where(loss < self._width, loss + self.attachment, np.inf)
            ground = np.where(loss < 0, -np.inf, ground)
        inside = getattr(self.margin, function)(np.where(np.isinf(ground), 0, ground))
        return np.where(np.isinf(ground), np.where(ground > 0, at_top, 1 - at_top), inside)

    @property
    def support(self) -> tuple[float, float]:
        low, high = self._payout(np.array(self.margin.support)).tolist()
        return low, high

    @property
    def tail_indices(self) -> tuple[float, float]:
        pairs = zip(self.support, self.margin.tail_indices, strict=True)
        lower, upper = (index if math.isinf(end) else math.inf for end, index in pairs)
        return lower, upper

    @property
    def atoms(self) -> Floats:
        flat = [self.attachment] if self.net else [0.0, self.limit or 0.0]
        losses = np.union1d(self._payout(self.margin.atoms), flat)
        return losses[self.survival(np.nextafter(losses, -np.inf)) - self.survival(losses) > 1e-14]

    @property
    def bends(self) -> Floats:
        return np.r_[super().bends, self.margin.bends]

    @property
    def numerical_error(self) -> float:
        return self.margin.numerical_error

    @property
    def parts(self) -> tuple[Margin, ...]:
        return self.margin.parts

    def to_table(self) -> dict[str, Any]:
        terms = {"attachment": self.attachment} | ({"limit": self.limit} if self.limit else {})
        return self.margin.to_table() | {KEYS[self.net]: terms}
