"""Functions of one variable as piecewise cubics, on cells that are halved until they fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .errors import InputError

_NODES, _CHECKS = np.array([0, 0.25, 0.75, 1]), np.array([0.1, 0.5, 0.9])
_FROM_VALUES = np.linalg.inv(np.vander(_NODES, increasing=True))
_AT_CHECKS = np.vander(_CHECKS, 4, increasing=True) @ _FROM_VALUES
_NARROWEST = 1e-10  # relative to its place. A jump ends up within such a cell
_MOST_HALVINGS, _MOST_CELLS = 60, 100_000


@dataclass(frozen=True, eq=False)
class Cubics:
    """Piecewise cubics. `coefficients` are by cell, power of the offset in it, and function."""

    knots: Floats
    coefficients: Floats

    @staticmethod
    def fitted(
        functions: Callable[[Floats], Floats],
        knots: Floats,
        scales: Floats,
        tolerance: float,
        narrowest: float = 0.0,
    ) -> "Cubics":
        """Fit cubics to `functions`, which returns a column for each function.

        A cell is halved until each error is within `tolerance` × (scale + the function's size).
        """
        starts, ends, done = knots[:-1], knots[1:], []
        for halvings in range(_MOST_HALVINGS + 1):
            widths = ends - starts
            points = starts[:, None] + widths[:, None] * np.r_[_NODES, _CHECKS]
            points[:, 3] = ends
            values = functions(points.ravel()).reshape(*points.shape, -1)
            rises = values - values[:, :1]
            errors = np.abs(_AT_CHECKS @ rises[:, :4] - rises[:, 4:]).max(axis=1)
            fits = (errors <= tolerance * (scales + np.abs(values).min(axis=1))).all(axis=1)
            fits |= widths <= np.maximum(_NARROWEST * np.abs(starts), narrowest)
            fits |= halvings == _MOST_HALVINGS
            powers = widths[fits, None, None] ** np.arange(4)[:, None]
            terms = _FROM_VALUES @ rises[fits, :4] / powers
            terms[:, 0] = values[fits, 0]
            done.append((starts[fits], terms))
            starts, ends = starts[~fits], ends[~fits]
            if not len(starts):
                break
            if len(starts) > _MOST_CELLS:
                raise InputError(
                    "its loss is too rough to tabulate near "
                    f"{starts[np.abs(starts).argmin()]:.4g}. Smooth it, or give a ladder."
                )
            middles = (starts + ends) / 2
            starts, ends = np.r_[starts, middles], np.r_[middles, ends]
        starts, terms = (np.concatenate(parts) for parts in zip(*done, strict=True))
        order = np.argsort(starts)
        return Cubics(np.r_[starts[order], knots[-1]], terms[order])

    def continued(self) -> tuple[Floats, Floats]:
        """Each cell's origin and coefficients, with a straight cell added beyond either end."""
        ends, widths = self.coefficients[[0, -1]], np.diff(self.knots)[[0, -1], None]
        straight = np.zeros(ends.shape)
        straight[:, 1] = ends[:, 1] + widths * (ends[:, 2] + widths * ends[:, 3])
        straight[:, 0] = ends[:, 0] + straight[:, 1] * widths * [[0], [1]]
        terms = np.concatenate([straight[:1], self.coefficients, straight[1:]])
        return np.r_[self.knots[0], self.knots], terms

    def at(self, points: Floats) -> Floats:
        """The functions' values, along a new last axis."""
        (origins, terms), cells = self.continued(), np.searchsorted(self.knots, points, "right")
        offsets, found = np.asarray(points - origins[cells])[..., None], terms[cells, 3]
        for power in (2, 1, 0):
            found = terms[cells, power] + offsets * found
        return found
