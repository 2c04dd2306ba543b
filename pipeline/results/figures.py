"""An allocation's figures and their errors, before they are laid out in any table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...data.market.basis import Basis
from ...models.arrays import Floats
from ...models.holdings import Holdings
from ...tasks.estimate import Answer, Estimate
from ...tasks.question import Question
from ...tasks.refits import Refits
from .estimation import INTERVALS, estimation_columns, whole_spread
from .json_data import json_number


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Figures:
    """What the engine found for one question and one book."""

    name: str
    title: str
    method: str
    error_kind: str
    draws: int
    warnings: tuple[str, ...]
    diagnostics: Mapping[str, Any]
    standalone: Floats | None
    _question: Question
    _holdings: Holdings
    _answer: Answer
    basis: Basis = field(default_factory=Basis)
    _stage: str = ""  # its key in the archive
    _batches: int = 0
    #: Stand-alone risks and their standard errors, by column and label.
    _group_risks: Mapping[str, Mapping[str, Sequence[float | None]]] = field(default_factory=dict)
    _refits: Refits | None = None
    _refit_stage: str = ""

    @property
    def measure(self) -> str | None:
        """The risk measure, or None for a stated event."""
        return self._question.asked()["measure"]

    @property
    def level(self) -> float | list[float] | None:
        """Its level or levels, if it has any."""
        return self._question.measure.level

    @property
    def positions(self) -> tuple[str, ...]:
        """The positions' names, which are unique."""
        return self._holdings.names

    @property
    def assets(self) -> tuple[str, ...]:
        """Each position's asset."""
        return self._holdings.assets

    @property
    def kinds(self) -> tuple[str, ...]:
        """Each position's kind."""
        return tuple(position.kind for position in self._holdings.positions)

    @property
    def exposure(self) -> Floats:
        """Each position's exposure: that of its delta unless it is linear, less any benchmark's."""
        return self._holdings.exposures

    @property
    def group_by(self) -> tuple[str, ...]:
        """The columns of the holdings that the job groups by."""
        return self._holdings.group_by

    @property
    def total(self) -> float | None:
        """The portfolio's risk, or None if the statistic does not add up."""
        return self._estimate.total if self._estimate.additive else None

    @property
    def total_se(self) -> float | None:
        """Its standard error, or None if the estimator's variance is infinite."""
        return json_number(self._estimate.total_error) if self._estimate.additive else None

    @property
    def portfolio_statistic(self) -> float | None:
        """Where there is no total: the statistic of the portfolio's own loss, given the event."""
        return None if self._estimate.additive else self._estimate.total

    @property
    def portfolio_statistic_se(self) -> float | None:
        """Its standard error."""
        return None if self._estimate.additive else json_number(self._estimate.total_error)

    @property
    def contribution(self) -> Floats:
        """Each position's part of the total, or else its statistic."""
        return self._estimate.contribution

    @cached_property
    def se(self) -> Floats:
        """Their standard errors: NaN where the estimator's variance is infinite."""
        return self._estimate.errors()

    @property
    def refits(self) -> int:
        """How many were made, with those that failed."""
        return self._refits.asked if self._refits else 0

    @property
    def failed_refits(self) -> int:
        """How many of them gave no answer."""
        return len(self._refits.faults) if self._refits else 0

    @property
    def estimation_se(self) -> Floats | None:
        """Each contribution's standard error from fitting the model, if there are refits."""
        return self._estimation.get("estimation_se")

    @property
    def interval(self) -> Floats | None:
        """A row for each position: the ends of its 90% interval."""
        columns = self._estimation
        return np.column_stack([columns[end] for end in INTERVALS["interval"]]) if columns else None

    @property
    def total_estimation_se(self) -> float | None:
        """The total's standard error from fitting the model."""
        return self._whole_spread[0] if self._whole_spread and self.total is not None else None

    @property
    def total_interval(self) -> tuple[float, float] | None:
        """The total's 90% interval."""
        return self._whole_spread[1] if self._whole_spread and self.total is not None else None

    @property
    def diversification(self) -> float | None:
        """The positions' stand-alone risks less the total, whose standard error it shares."""
        return (
            None if self.standalone is None else float(self.standalone.sum()) - self._estimate.total
        )

    @property
    def return_on_capital(self) -> float | None:
        """The positions' expected profit over the total, if they give one."""
        profits = self._profits
        return None if profits is None or (self.total or 0) <= 0 else profits.sum() / self.total

    @property
    def _estimate(self) -> Estimate:
        return self._answer.estimate

    @property
    def _book(self) -> Holdings:
        """The positions themselves, even if the result is by group."""
        return self._holdings.book or self._holdings

    @property
    def _whole(self) -> str:
        return "total" if self._estimate.additive else "portfolio_statistic"

    @cached_property
    def _whole_spread(self) -> tuple[float, tuple[float, float]] | None:
        refits = self._refits
        return whole_spread(refits, self._estimate) if refits and refits.usable else None

    @cached_property
    def _estimation(self) -> dict[str, Any]:
        return self._estimation_of(None)

    def _estimation_of(self, members: Floats | None) -> dict[str, Any]:
        refits = self._refits
        return (
            estimation_columns(refits, self._estimate, members) if refits and refits.usable else {}
        )

    @cached_property
    def _profits(self) -> Floats | None:
        given = self._holdings.expected_profits
        known = given and self._estimate.additive and self.measure is not None
        return np.array([given.get(name, 0.0) for name in self.positions]) if known else None

    def _basis_text(self) -> str:
        return self.basis.text(self._question.horizon.periods)

    @property
    def _own_risks(self) -> Floats | None:
        """Each position's stand-alone risk, or with `by` each group's, if they are known."""
        if (risks := self._group_risks.get(self._question.by)) is None:
            return self.standalone
        return np.array([risks[name][0] for name in self.positions], float)
