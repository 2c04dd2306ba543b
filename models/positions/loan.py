"""A loan, which loses part of its exposure if its obligor defaults."""

from dataclasses import dataclass

from ..arrays import Floats
from ..errors import InputError
from .base import Position

MIXING = "(mixing)"  # the factor V of a t copula


@dataclass(frozen=True)
class Loan(Position):
    """A loan to the obligor `asset`, which defaults if (√ρ Z + √(1 − ρ) ε)/√V is low enough.

    That has the probability `pd`. Z is the sum of its `sectors`' factors times their `weights`,
    which give it a variance of 1. A sector's loss is minus its factor.
    """

    kind, size_key, continuous = "loan", "exposure", False

    exposure: float
    pd: float
    lgd: float
    correlation: float  # ρ
    lgd_sd: float
    lgd_correlation: float  # of the normal score of its loss given default with −Z
    df: float  # of V, or 0 if that is 1
    sectors: tuple[str, ...]
    weights: tuple[float, ...]

    @property
    def factors(self) -> tuple[str, ...]:
        return (*self.sectors, MIXING) if self.df else self.sectors

    @property
    def observed_factors(self) -> list[str]:
        return list(self.factors)

    def loss(self, *factor_losses: Floats) -> Floats:
        raise InputError("a loan's loss depends on its obligor's own fate, beside the factors.")

    @property
    def deltas(self) -> tuple[float, ...]:
        return (self.exposure, *[0.0] * (len(self.factors) - 1))

    @property
    def delta_exposure(self) -> float:
        return self.exposure

    @property
    def value(self) -> float:
        return self.exposure
