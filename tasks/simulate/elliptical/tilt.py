"""The factor 2Φ(αᵀN), by which a skewed copula's density differs from the elliptical one."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers

_PLACES = np.arange(3)[:, None]


@dataclass(frozen=True)
class Tilt:
    """Along each line of a block, αᵀN is start + rise × position. With no skew the factor is 1."""

    starts: Floats | None = None
    rises: Floats | float = 0.0

    @staticmethod
    def of(slant: Floats | None, base: Floats, movements: Floats, routes: Integers | int) -> "Tilt":
        """The tilt along the lines base + position × movements[route]."""
        if slant is None:
            return Tilt()
        return Tilt((base @ slant.astype(np.float32)).astype(float), (movements @ slant)[routes])

    def rows(self, rows: Integers) -> "Tilt":
        """The tilt along the lines in these rows."""
        return (
            self if self.starts is None else Tilt(self.starts[rows], np.asarray(self.rises)[rows])
        )

    def at(self, positions: Floats) -> Floats | float:
        """The factor at a place on each line."""
        if self.starts is None:
            return 1.0
        return 2 * special.ndtr(self.starts + self.rises * positions)

    def beyond(self, positions: Floats, uniforms: Floats) -> Floats:
        """The probability of each line past that place: exact, or else without bias."""
        masses = special.ndtr(-positions)
        if self.starts is None:
            return masses
        tails = np.clip(masses * (uniforms + _PLACES) / len(_PLACES), 1e-300, 1 - 1e-16)
        return masses * np.mean(self.at(-special.ndtri(tails)), axis=0)

    def log_slopes(self, positions: Floats) -> Floats | float:
        """The derivative of the factor's logarithm in αᵀN."""
        return 0.0 if self.starts is None else hazards(self.starts + self.rises * positions)


def hazards(readings: Floats) -> Floats:
    """The ratio φ/Φ at each reading."""
    return math.sqrt(2 / math.pi) / special.erfcx(-readings / math.sqrt(2))
