"""A loss function for particular assets, as a sum of terms of a few shapes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from .curves import Asymmetric, Curve, Growth, OwnCurve, Width, checked_call


@dataclass(frozen=True)
class OwnLoss:
    """The user's function of rows of x, and perhaps its gradient."""

    function: Callable[[Floats], Floats]
    gradient: Callable[[Floats], Floats] | None

    def values(self, x: Floats) -> Floats:
        """The loss of each row of x."""
        rule = "the function must return a value for each row"
        return checked_call(self.function, x, x.shape[:1], rule)

    def gradients(self, x: Floats, window: Floats) -> Floats:
        """The gradient at each row of x: the user's own, or else by central differences."""
        if self.gradient is not None:
            return checked_call(self.gradient, x, x.shape, "the gradient must have the shape")
        steps = np.diag(1e-5 * window)
        changes = [self.values(x + step) - self.values(x - step) for step in steps]
        return np.column_stack(changes) / (2e-5 * window)


@dataclass(frozen=True)
class Loss:
    """ℓ(x) = constant + a Σ ownₖ(xₖ) + b Σ_{j<k} pair(xⱼ) pair(xₖ) + c whole(Σx) + custom(x).

    The weights a, b and c are `own_weight`, `pair_weight` and `whole_weight`. It may also have
    `sums_weight` × Σ_{j<k} sums(xⱼ + xₖ).
    """

    own: tuple[Curve, ...] = ()
    own_weight: float = 0.0
    pair: Curve | None = None
    pair_weight: float = 0.0
    whole: Curve | None = None
    whole_weight: float = 0.0
    custom: OwnLoss | None = None
    constant: float = 0.0
    sums: Asymmetric | None = None
    sums_weight: float = 0.0

    @property
    def joint_slope(self) -> float:
        """The slope in each x of the linear part of `whole` or of `sums`."""
        if self.sums is not None:
            return self.sums_weight * self.sums.gain * (len(self.own) - 1)
        return self.whole_weight * self.whole.linear if self.whole else 0.0

    @property
    def integrable(self) -> bool:
        """Whether quadrature suits the one-margin terms, whose only kink must then be at 0."""
        return self.custom is None and not any(isinstance(c, OwnCurve) for c in self.own)

    @property
    def exponential(self) -> bool:
        """Whether the loss grows exponentially, and so changes over a distance of about 1."""
        return any(isinstance(curve, Growth) for curve in self.own)

    def own_at(self, x: Floats, smooth: Width, window: Width) -> tuple[Floats, Floats]:
        """Each one-margin term and its slope, before `own_weight`."""
        values, slopes = np.empty(x.shape), np.empty(x.shape)
        for curve, columns, widths in self._by_curve(smooth, window):
            values[..., columns], slopes[..., columns] = curve.at(x[..., columns], *widths)
        return values, slopes

    def own_bends(self, x: Floats, window: Width) -> Floats:
        """The second derivative of each one-margin term, before `own_weight`."""
        bends = np.empty(x.shape)
        for curve, columns, widths in self._by_curve(window):
            bends[..., columns] = curve.bend(x[..., columns], *widths)
        return bends

    def _by_curve(self, *widths: Width) -> Iterator[tuple[Curve, np.ndarray | slice, list[Floats]]]:
        distinct = {id(curve): curve for curve in self.own}.values()
        for curve in distinct:
            own = np.array([c is curve for c in self.own]) if len(distinct) > 1 else slice(None)
            yield curve, own, [np.broadcast_to(width, len(self.own))[own] for width in widths]
