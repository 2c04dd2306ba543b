"""A Python function of the asset's loss.

It is called only while the job is read, to make a table of cubics. So no code reaches a worker or
an archive, and the digest changes whenever the function's values do.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats
from ..cubics import Cubics
from ..errors import InputError
from .base import Position

# Sixteen cells to an octave where returns lie, and two elsewhere.
_OCTAVES = np.r_[np.arange(-24, -10, 0.5), np.arange(-10, 1, 1 / 16), np.arange(1, 50.1, 0.5)]
_TOLERANCE = 1e-9
_LARGEST = 1e100


@dataclass(frozen=True)
class Function(Position):
    """A function of one asset, as a cubic with four `coefficients` between each two `knots`."""

    kind, continuous = "function", False

    function: str  # its name
    digest: str
    knots: tuple[float, ...] = field(repr=False)
    coefficients: tuple[float, ...] = field(repr=False)
    quantity: float = 1.0

    def __post_init__(self) -> None:
        self._check("quantity")
        for key in ("knots", "coefficients"):
            object.__setattr__(self, key, tuple(getattr(self, key)))

    @staticmethod
    def of(
        position: str, asset: str, function: Callable[[Any], Any], quantity: float = 1.0
    ) -> "Function":
        """The position that loses `function(L)`. The table ends where that is no longer finite."""
        name = getattr(function, "__qualname__", type(function).__qualname__)
        knots = np.r_[-(2.0 ** _OCTAVES[::-1]), 0, 2.0**_OCTAVES]
        values = _values(function, name, knots)
        unusable = knots[~(np.abs(values) < _LARGEST)]
        for loss in sorted(unusable[np.abs(unusable) < 1], key=abs)[:1]:
            raise _not_finite(name, loss)
        kept = knots > unusable[unusable < 0].max(initial=-np.inf)
        kept &= knots < unusable[unusable > 0].min(initial=np.inf)

        def finite(losses: Floats) -> Floats:
            found = _values(function, name, losses)
            for loss in losses[~np.isfinite(found)][:1]:
                raise _not_finite(name, loss)
            return found[:, None]

        usual = np.abs(values[np.abs(knots) <= 0.1]).max(keepdims=True)
        table = Cubics.fitted(finite, knots[kept], usual, _TOLERANCE)
        content = table.knots.astype("<f8").tobytes() + table.coefficients.astype("<f8").tobytes()
        return Function(
            position,
            asset,
            name,
            hashlib.sha256(content).hexdigest(),
            tuple(table.knots.tolist()),
            tuple(table.coefficients.ravel().tolist()),
            quantity,
        )

    def loss(self, asset_loss: Floats) -> Floats:
        return self.quantity * self._table.at(asset_loss)[..., 0]

    @property
    def kinks(self) -> Floats:
        return self._table.knots

    @cached_property
    def _table(self) -> Cubics:
        return Cubics(np.array(self.knots), np.array(self.coefficients).reshape(-1, 4, 1))


def _values(function: Callable[[Any], Any], name: str, losses: Floats) -> Floats:
    """The function's values, or NaN where it has none. It need not take an array."""

    def single(loss: float) -> float:
        try:
            return float(function(loss))
        except Exception as error:
            if abs(loss) < 1:
                raise InputError(
                    f"the function {name} fails at a loss of {loss:g}, with {error!r}. It must "
                    "take the asset's loss per unit, and return the position's loss."
                ) from error
            return np.nan

    with np.errstate(all="ignore"):
        try:
            found = np.asarray(function(losses.copy()), float)
        except Exception:
            found = np.zeros(())
        return (
            found if found.shape == losses.shape else np.array(list(map(single, losses.tolist())))
        )


def _not_finite(name: str, loss: float) -> InputError:
    return InputError(
        f"the function {name} is not finite at a loss of {loss:g}. Give it a value there."
    )
