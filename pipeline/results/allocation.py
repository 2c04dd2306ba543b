"""One allocation, as the user gets it: its tables, its chart and its JSON."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray

from ...data.archive.store import Archive
from ...data.files.headings import folded
from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.holdings import NO_LABEL
from ...tasks.estimate import Answer, Estimate
from ...tasks.question import Question
from ..engine.solution import Solution
from .briefing import Briefing
from .clearing import Clearing
from .figures import Figures
from .json_data import json_number, json_numbers, json_rows
from .limits import limit_frame, return_columns
from .plots import plot_contributions
from .splits import split_columns
from .tabular import Tabular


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

    snapshot: Archive | None = None  # which a what-if, a report or an explanation then starts from

    @staticmethod
    def of(solution: Solution) -> "Allocation":
        warnings = solution.warnings
        return Allocation(solution=solution, title=solution.question.title, warnings=warnings)

    @property
    def converged(self) -> bool:
        """False if the run stopped so far from its tolerance that its figures are no answer."""
        return bool(self.diagnostics.get("converged", True))

    @property
    def factors(self) -> pd.DataFrame | None:
        """The total split over the job's factors, or else over principal components."""
        if (found := self.additions.factors) is None:
            return None
        frame = pd.DataFrame(found._asdict()).set_index("labels").rename_axis("factor")
        return frame.assign(share=found.contribution / (self.total or np.nan))

    @cached_property
    def limits(self) -> pd.DataFrame | None:
        """A row for each of its limits, with the use, the headroom and any breach."""
        if not self.additions.limits:
            return None
        whole = {k.removeprefix(f"{self._whole}_"): x for k, x in self._summary().items()}
        rows = {"": {"": whole | {"contribution": self.estimate.total}}}
        for column in {limit.column for limit in self.additions.limits} - {""}:
            labels = dict(zip(self.positions, self.holdings.labels_in(column), strict=True))
            rows[column] = self.by(labels).to_dict("index")
        unused = {"contribution": 0.0, "se": 0.0}  # as a what-if may move a group's last position
        return limit_frame(
            self.additions.limits,
            [rows[x.column].get(x.label, unused) for x in self.additions.limits],
        )

    @property
    def breached(self) -> bool:
        """Whether any limit is."""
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
        named = self.positions != self.assets
        own_index = named or bool(self.question.by)
        index = pd.Index(self.positions, name="position" if own_index else "asset")
        frame = self._frame(index, self.exposure, self.contribution, self.se, self.standalone)
        for name, estimate in self.solution.answer.related.items():
            frame[name], frame[f"{name}_se"] = estimate.contribution, estimate.errors()
        for column, labels in self.holdings.labels.items():
            repeats = folded(column).startswith("expectedprofit") and self._profits is not None
            if not (repeats or (own_index and labels == self.positions)):
                frame[f"{column}_label" if column in frame else column] = labels
        if taken := self.holdings.benchmark:
            frame.insert(
                1,
                "benchmark_exposure",
                [taken.get(name, 0.0) for name in self.positions],
                allow_duplicates=True,
            )
        if not self.holdings.linear and "kind" not in frame:
            frame["kind"] = self.kinds
        if named:
            frame.insert(0, "asset", self.assets, allow_duplicates=True)
        return frame

    def to_xarray(self) -> xarray.Dataset:
        """The same along the dimension `position`, with the portfolio's own figures."""
        frame, summary = self.to_frame().rename_axis("position"), self._summary()
        figures = {key: x for key, x in summary.items() if isinstance(x, float)}
        dataset = xarray.Dataset.from_dataframe(frame.loc[:, frame.columns != "asset"]).assign(
            figures
        )
        dataset.attrs = {key: x for key, x in summary.items() if key not in figures}
        return dataset.assign_coords(asset=("position", np.array(self.assets, object)))

    def by(self, groups: str | Sequence[str] | Mapping[str, Any] | pd.Series) -> pd.DataFrame:
        """Sum the table by group, with errors that respect the covariance within each.

        Parameters
        ----------
        groups : str, list of str or mapping
            One or more columns of the holdings, or a label for each position or asset.

        Returns
        -------
        pandas.DataFrame
            A row for each group, with the columns of `to_frame`.
        """
        if not self.estimate.additive:
            raise InputError(f"{self.title} does not add up over positions, so it has no groups.")
        if isinstance(groups, Mapping | pd.Series):
            given = {asset: label for asset, label in groups.items() if not pd.isna(label)}
            pairs = zip(self.positions, self.assets, strict=True)
            columns = {"group": [str(given.get(p, given.get(a, NO_LABEL))) for p, a in pairs]}
            risks = None
        else:
            names = [
                self.holdings.column(name)
                for name in ([groups] if isinstance(groups, str) else groups)
            ]
            columns = {name: list(self.holdings.labels[name]) for name in names}
            risks = self.additions.group_risks.get(names[0]) if len(columns) == 1 else None
        codes, keys = pd.MultiIndex.from_arrays(list(columns.values())).factorize(sort=True)
        index = keys.set_names(list(columns))
        index = index.get_level_values(0) if len(columns) == 1 else index
        members = (codes[:, None] == np.arange(len(keys))).astype(float)
        sums = self.exposure @ members, self.contribution @ members, self.estimate.errors(members)
        if risks is None:
            return self._frame(index, *sums, None, members)
        standalone, errors = np.array([risks[label] for label in index], float).T
        return self._frame(index, *sums, standalone, members).assign(standalone_se=errors)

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
        return plot_contributions(self._rows(by), self.title, self.error_kind, top, ax, quantity)

    def to_dict(self) -> dict[str, Any]:
        """The allocation as `--json` prints it."""
        content = {
            **self.question.asked(),
            **self.basis.to_dict(),
            "method": self.method,
            "total": self.total,
            "total_se": self.total_se,
            "converged": self.converged,
        }
        if self.total is None:
            content["portfolio_statistic"] = self.portfolio_statistic
            content["portfolio_statistic_se"] = self.portfolio_statistic_se
        content |= (
            {"refits": self.refits, "failed_refits": self.failed_refits} if self.refits else {}
        )
        if spread := self.whole_spread:
            content[f"{self._whole}_estimation_se"] = spread[0]
            content[f"{self._whole}_interval"] = list(spread[1])
        if self.diversification is not None:
            content["diversification"] = json_number(self.diversification)
        if self.return_on_capital is not None:
            content["total_return_on_capital"] = float(self.return_on_capital)
        content |= {
            "positions": list(self.positions),
            "assets": list(self.assets),
            **({} if self.holdings.linear else {"kinds": list(self.kinds)}),
            **json_numbers(self.to_frame()),
            "error_kind": self.error_kind,
            "draws": self.draws,
            "warnings": list(self.warnings),
            "diagnostics": dict(self.diagnostics),
        }
        content |= {name: getattr(self, name)._brief() for name in self.solution.answer.related}
        if self.levels:
            content["levels"] = [
                {**a.question.asked(), **a._brief(), **a.diagnostics} for a in self.levels
            ]
        content |= self._groups()
        if (factors := self.factors) is not None:
            content["factors"] = {"labels": list(factors.index), **json_numbers(factors)}
        if self.limits is not None:
            content["limits"] = json_rows(self.limits)
        if len(self.group_by) > 1 and self.total is not None:
            frame = self.by(self.group_by)
            labels = {"columns": list(self.group_by), "labels": list(map(list, frame.index))}
            content["hierarchy"] = labels | json_numbers(frame)
        return content

    def _rows(self, by: str | None) -> pd.DataFrame:
        return self.to_frame() if by is None else self.by(by)

    def _groups(self) -> dict[str, Any]:
        frames = {column: self.by(column) for column in self.group_by if self.total is not None}
        groups = {c: {"labels": list(f.index), **json_numbers(f)} for c, f in frames.items()}
        return {"groups": groups} if groups else {}

    def _briefing(self) -> Briefing:
        return Briefing([self], self.all_warnings(), clearing=Clearing._of([self]))

    def _sheets(self) -> dict[str, pd.DataFrame]:
        totals = pd.DataFrame([self._summary()], pd.Index([self.name], name="allocation"))
        sheets = {"contributions": self.to_frame(), "totals": totals}
        if self.group_by and self.total is not None:
            frames = {column: self.by(column) for column in self.group_by}
            sheets["groups"] = pd.concat(frames, names=["grouping", "label"])
        others = {"factors": self.factors, "limits": self.limits}
        return sheets | {name: frame for name, frame in others.items() if frame is not None}

    def _summary(self) -> dict[str, Any]:
        whole, estimation = self._whole, {}
        if self.whole_spread:
            error, (low, high) = self.whole_spread
            estimation = {"estimation_se": error, "interval_low": low, "interval_high": high}
        return {
            "title": self.title,
            whole: self.estimate.total,
            **{f"{whole}_{key}": value for key, value in estimation.items()},
            f"{whole}_se": self.estimate.total_error,
            "error_kind": self.error_kind,
            "method": self.method,
            "draws": self.draws,
            **({} if self.converged else {"converged": False}),
            **({"refits": self.refits} if self.refits else {}),
            **{key: value for key, value in self.basis.to_dict().items() if value},
        }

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
        return replace(self, additions=replace(self.additions, **additions))

    def warning_of(self, warnings: Iterable[str]) -> "Allocation":
        return replace(self, warnings=(*self.warnings, *warnings))

    def beside(self, title: str, estimate: Estimate, **changes: Any) -> "Allocation":
        # Another estimate from the same run. `changes` are to the fields of its solution.
        answer = Answer(estimate, diagnostics=changes.pop("diagnostics", {}), draws=self.draws)
        solution = replace(self.solution, answer=answer, **changes)
        return Allocation(solution=solution, title=title, warnings=self.warnings, basis=self.basis)

    def _relative(self, name: str, title: str) -> "Allocation | None":
        found = self.solution.answer.related.get(name)
        return None if found is None else self.beside(title, found)

    def _brief(self) -> dict[str, Any]:
        totals = {"total": json_number(self.estimate.total), "total_se": self.total_se}
        return totals | {
            k: [json_number(x) for x in getattr(self, k).tolist()] for k in ("contribution", "se")
        }

    def _frame(
        self,
        index: pd.Index,
        exposure: Floats,
        contribution: Floats,
        se: Floats,
        standalone: Floats | None,
        members: Floats | None = None,
    ) -> pd.DataFrame:
        share = contribution / self.total if self.total else np.nan
        columns = {"exposure": exposure, "contribution": contribution, "se": se, "share": share}
        if standalone is not None:
            columns |= {"standalone": standalone, "diversification": standalone - contribution}
        alone = standalone
        if alone is None and (alone := self._own_risks) is not None and members is not None:
            alone = alone @ members
        columns |= split_columns(
            self.holdings, self.estimate, alone, self.additions.covariance_shares, members
        )
        columns |= self._estimation if members is None else self._estimation_of(members)
        if (profits := self._profits) is not None:
            profits = profits if members is None else profits @ members
            columns |= return_columns(profits, contribution, columns.get("estimation_se", se))
        return pd.DataFrame(columns, index=index)
