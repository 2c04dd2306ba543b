"""One allocation, as the user gets it: its tables, its chart and its JSON."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray

from ...cluster.blas import single_threaded_blas
from ...data.archive.snapshot import Snapshot
from ...data.archive.store import Archive
from ...models.arrays import Floats
from ...models.errors import InputError, suggestion
from ...tasks.estimate import Answer, Estimate
from ...tasks.explain.account import Account
from ...tasks.explain.risk_classes import class_shares, earlier_stages
from ...tasks.question import Question
from ..engine.samples import Samples, samples_of
from ..engine.solution import Solution
from .account import account_of, cover_rows, exceedance_rows, line_rows
from .allocation_json import brief_json, figures_json, groups_json
from .figures import Figures
from .json_data import json_number, json_numbers, json_rows
from .limits import limit_rows
from .plots import plot_contributions, plot_distribution
from .rows import Groups, group_rows, has_sensitivities, position_rows, total_row
from .samples import Statistic, samples_dataset, statistic_of, values_by_draw
from .tabular import INTERNAL, Tabular


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Allocation(Figures, Tabular):
    """A risk measure of the portfolio's loss split over its positions, or their risks in a crisis.

    `se` says how precisely the model was solved. With refits, `estimation_se` and `interval` say
    how precisely it was fitted. Neither says whether it suits the market.

    Attributes
    ----------
    title : str
        Such as "ES 97.5%".
    warnings : tuple of str
        What its reader should know.
    basis
        The `as_of`, `period`, `unit`, `currency` and `benchmark` of its figures.

    Examples
    --------
    >>> from riskalloc.pipeline import allocate
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> allocate(model, measure="var", level=0.99).to_frame()[["contribution", "share"]].round(2)
           contribution  share
    asset
    A              4.19   0.36
    B              7.44   0.64
    """

    # The archive that a what-if, a report or an explanation then starts from.
    snapshot: Archive | None = field(default=None, metadata=INTERNAL)

    @staticmethod
    def of(solution: Solution) -> "Allocation":
        """:meta private: The allocation that the engine's solution gives, with no additions."""
        warnings = solution.warnings
        return Allocation(solution=solution, title=solution.question.title, warnings=warnings)

    @property
    def factors(self) -> pd.DataFrame | None:
        """The total split over the job's factors, or else over principal components."""
        if (found := self.additions.factors) is None:
            return None
        frame = pd.DataFrame(found._asdict()).set_index("labels").rename_axis("factor")
        return frame.assign(share=found.contribution / (self.total or np.nan))

    @cached_property
    def risk_classes(self) -> pd.DataFrame | None:
        """The total split over the book's prices, currencies, rates, spreads and volatility."""
        found, holdings = self.additions.classes, self.holdings
        if found is None:
            grouped = self.question.by and self.book.factor_classes
            whole = self.total is None or self.question.shortfall or self.book.loans
            if whole or grouped or earlier_stages(holdings):
                return None
            found = class_shares(holdings, self.estimate.per_unit(holdings.sizes))
        frame = pd.DataFrame(found._asdict()).set_index("labels").rename_axis("risk class")
        return frame.assign(share=found.contribution / (self.total or np.nan))

    @cached_property
    def underlyings(self) -> pd.DataFrame | None:
        """The sums by asset or curve, if the book has options or bonds."""
        holdings = self.holdings
        if self.total is None or holdings.outright or not has_sensitivities(holdings):
            return None
        return self.by("asset").rename_axis("underlying")

    @property
    def of_insurer(self) -> bool:
        """:meta private: Whether its assets are lines of insurance."""
        return self.basis.insurer or any(x.kind == "layer" for x in self.book.positions)

    @cached_property
    def lines(self) -> pd.DataFrame | None:
        """For an insurer: each line's `gross`, `ceded` and `net` contribution, with errors."""
        return (
            line_rows(self, self.snapshot) if self.of_insurer and self.question.is_euler else None
        )

    @cached_property
    def covers(self) -> pd.DataFrame | None:
        """Each ceded layer's `expected_recovery`, `capital_saved` and `cost_of_capital`."""
        ceded = any(position.ceded for position in self.book.positions)
        with single_threaded_blas():
            return (
                cover_rows(self, own) if ceded and (own := self._account()) and own.covers else None
            )

    @cached_property
    def exceedance(self) -> pd.DataFrame | None:
        """For an insurer: the year's loss and its largest event's, by return period."""
        with single_threaded_blas():
            return exceedance_rows(own) if (own := self._account()) else None

    @cached_property
    def limits(self) -> pd.DataFrame | None:
        """A row for each of its limits, with the use, the headroom and any breach."""
        return limit_rows(self) if self.additions.limits else None

    @property
    def breached(self) -> bool:
        """True if any limit is breached."""
        return self.limits is not None and any(self.limits["breached"])

    @cached_property
    def levels(self) -> "tuple[Allocation, ...]":
        """From method `smc`: the allocation at each level that it passed through, in order."""
        return tuple(
            self.beside(
                w.measure.title if w.measure.levels else f"mean in set {number}",
                w.estimate,
                question=Question(w.measure, name=self.name),
                diagnostics={
                    "probability": w.probability,
                    "probability_se": w.probability_error,
                    "effective_share": w.effective_share,
                },
            )
            for number, w in enumerate(self.solution.answer.level_estimates, start=1)
        )

    @property
    def systemic(self) -> "Allocation | None":
        """For `shortfall`: each share less what it would be with alpha = 0."""
        return self._relative("systemic", "systemic part")

    @property
    def sensitivity(self) -> "Allocation | None":
        """For `shortfall` with a shock Y: the derivative of each share in t, for losses X + tY."""
        return self._relative("sensitivity", "sensitivity to the shock")

    def to_frame(self) -> pd.DataFrame:
        """A row for each position, with its labels. If positions have names, they are the index."""
        return position_rows(self)

    def to_xarray(self) -> xarray.Dataset:
        """The rows of `to_frame` along the dimension `position`, and the portfolio's figures."""
        frame, summary = self.to_frame().rename_axis("position"), total_row(self)
        figures = {key: x for key, x in summary.items() if isinstance(x, float)}
        dataset = xarray.Dataset.from_dataframe(frame.loc[:, frame.columns != "asset"]).assign(
            figures
        )
        dataset.attrs = {key: x for key, x in summary.items() if key not in figures}
        return dataset.assign_coords(asset=("position", np.array(self.assets, object)))

    def by(self, groups: Groups) -> pd.DataFrame:
        """Sum the table by group, with errors that respect the covariance within each.

        Parameters
        ----------
        groups : str, list of str or mapping
            One or more columns of the holdings, or "asset", or a label for each position or asset.

        Returns
        -------
        pandas.DataFrame
            A row for each group, with the columns of `to_frame`.
        """
        return group_rows(self, groups)

    def plot(self, top: int = 20, by: str | None = None, ax: Any = None) -> Any:
        """Draw the largest contributions, with their intervals.

        Parameters
        ----------
        top : int
            How many rows to draw. 0 draws all.
        by : str, optional
            A column of the holdings to sum by.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        quantity = "statistic" if self.total is None else "contribution"
        rows = self.to_frame() if by is None else self.by(by)
        return plot_contributions(rows, self.title, self.error_kind, top, ax, quantity)

    def samples(self, draws: int | None = None) -> xarray.Dataset:
        """Draws of the positions' losses in the crisis event.

        They are the run's own if its archive holds them, and otherwise drawn from its model. For
        scenarios they are the rows. A measure with no event, such as `std`, has unconditional ones.

        Parameters
        ----------
        draws : int, optional
            The fewest draws to make. If the archive holds fewer, all are drawn anew.

        Returns
        -------
        xarray.Dataset
            `loss(draw, position)`, in the result's order and units, and `weight(draw)`, which sums
            to 1. Draws of different `section` are independent. A large `loss` is a Dask array.
        """
        return samples_dataset(self._samples(draws), self.positions, self.assets)

    def statistic(
        self,
        function: Callable[[pd.DataFrame], Any],
        summary: Callable[[Floats, Floats], float] | None = None,
        draws: int | None = None,
    ) -> Statistic:
        """A figure of your own from the `samples`, with its standard error.

        Parameters
        ----------
        function : callable
            From a frame of losses, with a column for each position, to a value or a row of values
            for each draw. It is called on one block of draws at a time.
        summary : callable, optional
            From all those values and their weights to one number. The default is their mean.
        draws : int, optional
            As for `samples`.

        Returns
        -------
        Statistic
            Its `value` and `se`.
        """
        samples = self._samples(draws)
        return statistic_of(samples, values_by_draw(samples, self.positions, function), summary)

    def plot_distribution(self, name: str, by: str | None = None, ax: Any = None) -> Any:
        """Draw the distribution of a position's or a group's loss in the crisis event.

        Parameters
        ----------
        name : str
            The position, or with `by` the group.
        by : str, optional
            A column of the holdings.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        labels = self.positions if by is None else self.holdings.labels_in(by)
        if name not in labels:
            what = "position" if by is None else by
            raise InputError(f"there is no {what} {name!r}. {suggestion(name, set(labels))}")
        samples, members = self._samples(None), np.array([x == name for x in labels])
        losses = values_by_draw(samples, self.positions, lambda own: own.to_numpy() @ members)
        return plot_distribution(losses, samples.weights(), name, self.title, ax)

    def to_dict(self) -> dict[str, Any]:
        """The allocation as `--json` prints it."""
        content = figures_json(self)
        content |= {name: brief_json(getattr(self, name)) for name in self.solution.answer.related}
        if self.levels:
            content["levels"] = [
                {**a.question.asked(), **brief_json(a), **a.diagnostics} for a in self.levels
            ]
        content |= groups_json(self)
        if (factors := self.factors) is not None:
            content["factors"] = {"labels": list(factors.index), **json_numbers(factors)}
        for key in ("lines", "covers", "exceedance"):
            if (own := getattr(self, key)) is not None:
                content[key] = {"labels": own.index.tolist(), **json_numbers(own, list(own))}
        tables = {"underlyings": self.underlyings}
        if self.book.factor_classes or not self.book.linear:
            tables["risk_classes"] = self.risk_classes
        for key, rows in ((key, rows) for key, rows in tables.items() if rows is not None):
            content[key] = {"labels": rows.index.tolist(), **json_numbers(rows)}
        content |= {"relative": self.relative} if self.relative else {}
        if self.limits is not None:
            content["limits"] = json_rows(self.limits)
        if len(self.groupings) > 1:
            frame = self.by(self.group_by)
            labels = {"columns": list(self.group_by), "labels": list(map(list, frame.index))}
            content["hierarchy"] = labels | json_numbers(frame)
        return content

    def __repr__(self) -> str:
        error = json_number(self.estimate.total_error)
        spread = "" if error is None else f" ± {error:.2g}"
        if self.whole_spread:
            spread = f" ± {self.whole_spread[0]:.2g} (estimation error)"
        return (
            f"<Allocation {self.title} = {self.estimate.total:.6g}{spread}: {len(self.assets)} "
            f"positions, method {self.method}, {len(self.warnings)} warnings>"
        )

    def adding(self, **additions: Any) -> "Allocation":
        """:meta private: A copy with these fields of its `Additions` set."""
        return replace(self, additions=replace(self.additions, **additions))

    def warning_of(self, warnings: Iterable[str]) -> "Allocation":
        """:meta private: A copy with these warnings after its own."""
        return replace(self, warnings=(*self.warnings, *warnings))

    def beside(self, title: str, estimate: Estimate, **changes: Any) -> "Allocation":
        """:meta private: Another estimate from the same run, with `changes` to its solution."""
        answer = Answer(estimate, diagnostics=changes.pop("diagnostics", {}), draws=self.draws)
        solution = replace(self.solution, answer=answer, **changes)
        return Allocation(solution=solution, title=title, warnings=self.warnings, basis=self.basis)

    def _account(self) -> Account | None:
        question, book = self.question, self.book
        if (
            not (self.of_insurer and self.snapshot and question.is_euler)
            or question.horizon.periods > 1
        ):
            return None
        with suppress(
            InputError
        ):  # such as for a function or a copula whose code the archive lacks
            return None if book.factor_classes else account_of(book, self.snapshot)

    def _samples(self, draws: int | None) -> Samples:
        if not isinstance(self.snapshot, Snapshot):
            raise InputError("only an allocation that allocate, run or load returned has samples.")
        if draws is not None and (
            isinstance(draws, bool) or not isinstance(draws, int) or draws < 1
        ):
            raise InputError(f"draws must be a whole number above 0, not {draws!r:.40}.")
        with single_threaded_blas():
            return samples_of(self.solution, self.book, self.snapshot, draws)

    def _relative(self, name: str, title: str) -> "Allocation | None":
        found = self.solution.answer.related.get(name)
        return None if found is None else self.beside(title, found)
