"""An allocation's figures and their errors, before they are laid out in any table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...data.holdings.risk_limits import Limit
from ...data.market.basis import Basis
from ...models.arrays import Floats
from ...models.holdings import Holdings
from ...tasks.estimate import Estimate
from ...tasks.explain.factors import FactorShares
from ...tasks.explain.risk_classes import ClassShares
from ...tasks.question import Question
from ...tasks.refits import Refits
from ..engine.solution import Solution
from .clearing import MemberRisks
from .estimation import INTERVALS, estimation_columns, whole_spread
from .json_data import json_number
from .tabular import INTERNAL


class Reference(NamedTuple):
    """A reference book's risk for each unit of its value."""

    source: str
    risk: float
    se: float | None
    refits: Sequence[tuple[int, float]] = ()  # each one's number, and the risk under it


@dataclass(frozen=True, eq=False)
class Additions:
    """What a workflow adds to the engine's solution, where the job asks for it."""

    #: Stand-alone risks and their standard errors, by column and label.
    group_risks: Mapping[str, Mapping[str, Sequence[float | None]]] = field(default_factory=dict)
    refits: Refits | None = None
    refit_stage: str = ""  # the key of the archive's stage that holds the refits
    pool: str = ""  # likewise, of the draws that it keeps for later questions
    factors: FactorShares | None = None
    classes: ClassShares | None = None  # where the contributions alone do not give them
    limits: tuple[Limit, ...] = ()
    reference: Reference | None = None
    covariance_shares: Floats | None = None
    members: MemberRisks | None = None  # if the allocation splits a default fund


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Figures:
    """Risk contributions and their standard errors, under the names that users know them by."""

    solution: Solution = field(metadata=INTERNAL)
    title: str
    warnings: tuple[str, ...]
    basis: Basis = field(default_factory=Basis)
    additions: Additions = field(default_factory=Additions, metadata=INTERNAL)

    @property
    def name(self) -> str:
        """The allocation's name in the job."""
        return self.question.name

    @property
    def method(self) -> str:
        """The estimator that was used."""
        return self.solution.method

    @property
    def error_kind(self) -> str:
        """What `se` measures: "simulation" or "numerical" error, or scenarios' "sampling" error."""
        return self.solution.error_kind

    @property
    def draws(self) -> int:
        """How many draws were made."""
        return self.solution.answer.draws

    @property
    def diagnostics(self) -> Mapping[str, Any]:
        """The method's own figures, such as its effective number of draws."""
        return self.solution.answer.diagnostics

    @property
    def converged(self) -> bool:
        """False if the run stopped so far from its tolerance that its figures are no answer."""
        return bool(self.diagnostics.get("converged", True))

    @property
    def standalone(self) -> Floats | None:
        """Each position's risk by itself."""
        return self.solution.answer.standalone

    @property
    def relative(self) -> dict[str, Any] | None:
        """With a `reference`: its name, its risk at this book's value, and the ratio to that."""
        if (own := self.additions.reference) is None:
            return None
        total = own.risk * self.book.value
        ratio = self.estimate.total / total if own.risk > 0 and total > 0 else np.nan
        errors = np.array([self.estimate.total_error, own.se], float) * [1, ratio * self.book.value]
        numbers = {"reference_total": total, "ratio": ratio, "se": np.hypot(*errors) / (total or 1)}
        refits = self.additions.refits.estimates if self.additions.refits else {}
        if len(ratios := [refits[k].total / x for k, x in own.refits if k in refits and x > 0]) > 1:
            numbers["estimation_se"] = np.std(ratios, ddof=1) / (self.book.value or np.nan)
        return {"reference": own.source} | {key: json_number(x) for key, x in numbers.items()}

    @property
    def measure(self) -> str | None:
        """The risk measure, or None for a stated event."""
        return self.question.asked()["measure"]

    @property
    def level(self) -> float | list[float] | None:
        """The risk measure's level or levels, if it has any."""
        return self.question.measure.level

    @property
    def positions(self) -> tuple[str, ...]:
        """The positions' names, which are unique."""
        return self.holdings.names

    @property
    def assets(self) -> tuple[str, ...]:
        """Each position's asset."""
        return self.holdings.assets

    @property
    def kinds(self) -> tuple[str, ...]:
        """Each position's kind."""
        return tuple(position.kind for position in self.holdings.positions)

    @property
    def exposure(self) -> Floats:
        """Each position's exposure: that of its delta unless it is linear, less any benchmark's."""
        return self.holdings.exposures

    @property
    def group_by(self) -> tuple[str, ...]:
        """The columns of the holdings that the job groups by."""
        return self.holdings.group_by

    @property
    def total(self) -> float | None:
        """The portfolio's risk, or None if the statistic does not add up."""
        return self.estimate.total if self.estimate.additive else None

    @property
    def total_se(self) -> float | None:
        """The total's standard error, or None if the estimator's variance is infinite."""
        return json_number(self.estimate.total_error) if self.estimate.additive else None

    @property
    def portfolio_statistic(self) -> float | None:
        """Where there is no total: the statistic of the portfolio's own loss, given the event."""
        return None if self.estimate.additive else self.estimate.total

    @property
    def portfolio_statistic_se(self) -> float | None:
        """The standard error of `portfolio_statistic`."""
        return None if self.estimate.additive else json_number(self.estimate.total_error)

    @property
    def contribution(self) -> Floats:
        """Each position's part of the total, or else its statistic."""
        return self.estimate.contribution

    @cached_property
    def se(self) -> Floats:
        """The contributions' standard errors: NaN where the estimator's variance is infinite."""
        return self.estimate.errors()

    @property
    def refits(self) -> int:
        """How many refits were made, with those that failed."""
        return self.additions.refits.asked if self.additions.refits else 0

    @property
    def failed_refits(self) -> int:
        """How many refits gave no answer."""
        return len(self.additions.refits.faults) if self.additions.refits else 0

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
        return self.whole_spread[0] if self.whole_spread and self.total is not None else None

    @property
    def total_interval(self) -> tuple[float, float] | None:
        """The total's 90% interval."""
        return self.whole_spread[1] if self.whole_spread and self.total is not None else None

    @property
    def diversification(self) -> float | None:
        """The positions' stand-alone risks less the total, whose standard error it shares."""
        return (
            None if self.standalone is None else float(self.standalone.sum()) - self.estimate.total
        )

    @property
    def return_on_capital(self) -> float | None:
        """The positions' expected profit over the total, if they give one."""
        profits, capital = self.profits, self.loan_figures.get("capital", self.contribution).sum()
        return None if profits is None or capital <= 0 else profits.sum() / capital

    @property
    def question(self) -> Question:
        """:meta private: What was estimated, by which method and how closely."""
        return self.solution.question

    @property
    def holdings(self) -> Holdings:
        """:meta private: What the rows are: positions, or groups if the question has `by`."""
        return self.solution.holdings

    @property
    def book(self) -> Holdings:
        """:meta private: The positions, even if the rows are groups."""
        return self.holdings.book or self.holdings

    @property
    def estimate(self) -> Estimate:
        """:meta private: The contributions, with their covariance."""
        return self.solution.estimate

    @property
    def groupings(self) -> tuple[str, ...]:
        """:meta private: The columns of `group_by`, or none if the statistic does not add up."""
        return self.group_by if self.estimate.additive else ()

    @property
    def whole_key(self) -> str:
        """:meta private: The name of the portfolio's own figure in JSON and in the archive."""
        return "total" if self.estimate.additive else "portfolio_statistic"

    @cached_property
    def whole_spread(self) -> tuple[float, tuple[float, float]] | None:
        """:meta private: The estimation error and interval of the portfolio's own figure."""
        refits = self.additions.refits
        return whole_spread(refits, self.estimate) if refits and refits.usable else None

    @cached_property
    def loan_figures(self) -> dict[str, Floats]:
        """:meta private: For loans: the expected loss, the capital net of it, and Basel's."""
        loans, question = self.book.loans, self.question
        if not (loans and question.is_euler and self.measure and question.kind != "std"):
            return {}
        found: dict[str, Floats] = {"expected_loss": loans.expected_losses}
        if self.measure in ("var", "es", "rvar"):
            usual = loans["exposure"] * loans["pd"] * loans["lgd"]
            found["basel"] = loans.granular_risks(question.measure) - usual
        if question.by:
            found = {key: own @ self.book.members(question.by) for key, own in found.items()}
        return found | {
            "capital": self.contribution - found["expected_loss"] * (not question.net_of_mean)
        }

    @cached_property
    def profits(self) -> Floats | None:
        """:meta private: Each position's expected profit, if there can be a return on capital."""
        given = self.holdings.expected_profits
        known = given and self.estimate.additive and self.measure is not None
        return np.array([given.get(name, 0.0) for name in self.positions]) if known else None

    @cached_property
    def _estimation(self) -> dict[str, Any]:
        return estimation_columns(self.additions.refits, self.estimate)
