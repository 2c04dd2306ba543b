"""One shortfall problem, and what a scheme that solves it provides."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.losses.families import CustomLoss
from ...models.losses.loss import Loss
from ...models.portfolio import Portfolio
from ...tasks.estimate import Estimate
from ...tasks.shortfall.newton import Region
from ..job.allocation_table import AllocationTable

_FEWEST_BEHIND_VARIANCE = 25


@dataclass(frozen=True)
class Case:
    """The positions whose exposure is not zero, and roughly where their losses lie."""

    table: AllocationTable
    assets: tuple[str, ...]
    centres: Floats
    spreads: Floats  # never zero
    ends: Floats  # (position, [least, greatest])

    @staticmethod
    def of(
        table: AllocationTable,
        assets: tuple[str, ...],
        centres: Floats,
        spreads: Floats,
        ends: Floats,
    ) -> "Case":
        """A certain loss borrows the others' spread."""
        spreads = np.where(spreads > 1e-14 * np.abs(centres), spreads, 0)
        return Case(
            table, assets, centres, np.where(spreads > 0, spreads, spreads.max() or 1), ends
        )

    @staticmethod
    def modelled(table: AllocationTable, portfolio: Portfolio) -> "Case":
        """That of a model."""
        logits = np.outer(np.log([1 / 3, 1, 3]), np.ones(len(portfolio.assets)))
        first, median, third = portfolio.model.by_margin("at_logit", logits) * portfolio.exposures
        return Case.of(table, portfolio.assets, median, np.abs(third - first), portfolio.supports())

    @property
    def threshold(self) -> float:
        """c."""
        return self.table.threshold or 0.0

    @property
    def unshocked(self) -> Floats:
        """The factors of X itself."""
        return np.ones(len(self.assets))

    @cached_property
    def loss(self) -> Loss:
        """The one that was asked for."""
        return self.table.loss_family.for_assets(self.assets)

    def with_alpha(self, alpha: float) -> Loss | None:
        """The same family with another systemic weight, if it has one."""
        family = self.table.loss_family
        if isinstance(family, CustomLoss):
            return None
        return replace(family, alpha=alpha).for_assets(self.assets)

    def start(self) -> Floats:
        """An allocation that is about as cheap as a risk-neutral one."""
        return self.centres - self.threshold / len(self.assets)

    def region(self, factors: Floats, centres: Floats | None = None) -> Region:
        """Under a loss that is linear below zero, no share exceeds the greatest loss."""
        loss = self.loss
        lower = np.full(len(factors), 0 if self.table.nonnegative else -np.inf)
        capped = loss.integrable and not loss.exponential
        upper = np.maximum(self.ends[:, 1] * factors if capped else np.inf, lower)
        spreads = np.minimum(self.spreads, 1) if loss.exponential else self.spreads
        near = centres if loss.exponential and centres is not None else self.centres * factors
        return Region(lower, upper, near, spreads)


@dataclass
class Findings:
    """What a scheme has to say about its main solution."""

    error_kind: str = "numerical"
    draws: int = 0
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)


class Scheme(Protocol):
    """A way to compute the expectations."""

    findings: Findings

    def settle(self) -> Estimate:
        """Solve the case, with as many draws as its tolerance needs."""
        ...

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Solve a neighbouring problem, on the same draws."""
        ...


#: Runs one graph: from a line for the progress bar, and calls, to their results.
Compute = Callable[[str, list[tuple[Any, ...]]], list[Any]]


def thin_evidence(worth: float, what: str) -> list[str]:
    """A warning if the loss's variance rests on too few draws."""
    warning = (
        f"The variance of the loss rests on only about {worth:.0f} of the {what}, so the result "
        "may be too low and its standard errors cannot be trusted. Use more, or a loss function "
        "that grows more slowly."
    )
    return [warning] * (not worth >= _FEWEST_BEHIND_VARIANCE)


def held(exposures: dict[str, float]) -> dict[str, float]:
    """The positions that take part. One with no exposure is no member of the system."""
    if not any(exposures.values()):
        raise InputError("every exposure is 0, so there is nothing to allocate. Hold something.")
    return {asset: exposure for asset, exposure in exposures.items() if exposure}
