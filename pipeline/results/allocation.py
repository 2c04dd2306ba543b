"""One allocation, as the user gets it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray

from ...data.archive.store import Archive
from ...data.basis import Basis
from ...data.files.headings import folded
from ...data.risk_limits import Limit
from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.holdings import NO_LABEL, Holdings
from ...tasks.estimate import Answer, Estimate
from ...tasks.explain.factors import FactorShares
from ...tasks.methods.base import Method
from ...tasks.question import Question
from ...tasks.refits import Refits
from .briefing import Briefing
from .clearing import MemberRisks
from .estimation import INTERVALS, estimation_columns, whole_spread
from .json_data import json_number, json_numbers, json_rows
from .limits import limit_frame, return_columns
from .plots import plot_contributions
from .splits import split_columns
from .tabular import Tabular


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Allocation(Tabular):
    """A risk measure of the portfolio's loss split over its positions, or their risks in a crisis.

    `error_kind` says what the standard errors measure: "simulation" or "numerical" error given the
    model, or the "sampling" error of the user's scenarios. They say nothing about the model.
    With refits, `estimation_se` is the error from fitting it, and `interval` a 90% interval.
    """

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
    _factors: FactorShares | None = None
    _limits: tuple[Limit, ...] = ()
    _covariance_shares: Floats | None = None
    _members: MemberRisks | None = None  # if it splits a default fund
    _run: Archive | None = None  # which a what-if, a report or an explanation then starts from

    @staticmethod
    def _of(
        question: Question,
        holdings: Holdings,
        method: Method,
        answer: Answer,
        stage: str,
        batches: int = 0,
    ) -> "Allocation":
        simulated = "simulation" if answer.draws else "numerical"
        return Allocation(
            name=question.name,
            title=question.title,
            method=method.name,
            error_kind="sampling" if method.for_scenarios else simulated,
            draws=answer.draws,
            warnings=answer.warnings,
            diagnostics=answer.diagnostics,
            standalone=answer.standalone,
            _question=question,
            _holdings=holdings.grouped(question.by) if question.by else holdings,
            _answer=answer,
            _stage=stage,
            _batches=batches,
        )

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
    def factors(self) -> pd.DataFrame | None:
        """The total split over the job's factors, or else over principal components."""
        if (found := self._factors) is None:
            return None
        frame = pd.DataFrame(found._asdict()).set_index("labels").rename_axis("factor")
        return frame.assign(share=found.contribution / (self.total or np.nan))

    @cached_property
    def limits(self) -> pd.DataFrame | None:
        """A row for each of its limits, with the use, the headroom and any breach."""
        if not self._limits:
            return None
        whole = {k.removeprefix(f"{self._whole}_"): x for k, x in self._summary().items()}
        rows = {"": {"": whole | {"contribution": self._estimate.total}}}
        for column in {limit.column for limit in self._limits} - {""}:
            labels = dict(zip(self.positions, self._holdings.labels_in(column), strict=True))
            rows[column] = self.by(labels).to_dict("index")
        unused = {"contribution": 0.0, "se": 0.0}  # as a what-if may move a group's last position
        return limit_frame(
            self._limits, [rows[x.column].get(x.label, unused) for x in self._limits]
        )

    @property
    def breached(self) -> bool:
        """Whether any limit is."""
        return self.limits is not None and any(self.limits["breached"])

    @property
    def return_on_capital(self) -> float | None:
        """The positions' expected profit over the total, if they give one."""
        profits = self._profits
        return None if profits is None or (self.total or 0) <= 0 else profits.sum() / self.total

    @cached_property
    def levels(self) -> "tuple[Allocation, ...]":
        """From method `smc`: the allocation at each level that it passed through, in order."""
        return tuple(
            self._beside(
                w.measure.title if w.measure.levels else f"mean in set {number}",
                w.estimate,
                Question(w.measure),
                {
                    "probability": w.probability,
                    "probability_se": w.probability_error,
                    "effective_share": w.effective_share,
                },
            )
            for number, w in enumerate(self._answer.level_estimates, start=1)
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
        own_index = named or bool(self._question.by)
        index = pd.Index(self.positions, name="position" if own_index else "asset")
        frame = self._frame(index, self.exposure, self.contribution, self.se, self.standalone)
        for name, estimate in self._answer.related.items():
            frame[name], frame[f"{name}_se"] = estimate.contribution, estimate.errors()
        for column, labels in self._holdings.labels.items():
            repeats = folded(column).startswith("expectedprofit") and self._profits is not None
            if not (repeats or (own_index and labels == self.positions)):
                frame[f"{column}_label" if column in frame else column] = labels
        if taken := self._holdings.benchmark:
            frame.insert(
                1,
                "benchmark_exposure",
                [taken.get(name, 0.0) for name in self.positions],
                allow_duplicates=True,
            )
        if not self._holdings.linear and "kind" not in frame:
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
        """The same by group, with errors that respect the covariance within each.

        `groups` names one or more columns of the holdings, or maps positions or assets to labels.
        """
        if not self._estimate.additive:
            raise InputError(f"{self.title} does not add up over positions, so it has no groups.")
        if isinstance(groups, Mapping | pd.Series):
            given = {asset: label for asset, label in groups.items() if not pd.isna(label)}
            pairs = zip(self.positions, self.assets, strict=True)
            columns = {"group": [str(given.get(p, given.get(a, NO_LABEL))) for p, a in pairs]}
            risks = None
        else:
            names = [
                self._holdings.column(name)
                for name in ([groups] if isinstance(groups, str) else groups)
            ]
            columns = {name: list(self._holdings.labels[name]) for name in names}
            risks = self._group_risks.get(names[0]) if len(columns) == 1 else None
        codes, keys = pd.MultiIndex.from_arrays(list(columns.values())).factorize(sort=True)
        index = keys.set_names(list(columns))
        index = index.get_level_values(0) if len(columns) == 1 else index
        members = (codes[:, None] == np.arange(len(keys))).astype(float)
        sums = self.exposure @ members, self.contribution @ members, self._estimate.errors(members)
        if risks is None:
            return self._frame(index, *sums, None, members)
        standalone, errors = np.array([risks[label] for label in index], float).T
        return self._frame(index, *sums, standalone, members).assign(standalone_se=errors)

    def plot(self, top: int = 20, by: str | None = None, ax: Any = None) -> Any:
        """Bars for the largest contributions, with their intervals. Returns the Matplotlib axes."""
        frame = self.to_frame() if by is None else self.by(by)
        return plot_contributions(frame, self.title, self.error_kind, top, ax)

    def to_dict(self) -> dict[str, Any]:
        """The allocation as `--json` prints it."""
        content = {
            **self._question.asked(),
            **self.basis.to_dict(),
            "method": self.method,
            "total": self.total,
            "total_se": self.total_se,
        }
        if self.total is None:
            content["portfolio_statistic"] = self.portfolio_statistic
            content["portfolio_statistic_se"] = self.portfolio_statistic_se
        content |= (
            {"refits": self.refits, "failed_refits": self.failed_refits} if self.refits else {}
        )
        if spread := self._whole_spread:
            content[f"{self._whole}_estimation_se"] = spread[0]
            content[f"{self._whole}_interval"] = list(spread[1])
        if self.diversification is not None:
            content["diversification"] = json_number(self.diversification)
        if self.return_on_capital is not None:
            content["total_return_on_capital"] = float(self.return_on_capital)
        content |= {
            "positions": list(self.positions),
            "assets": list(self.assets),
            **({} if self._holdings.linear else {"kinds": list(self.kinds)}),
            **json_numbers(self.to_frame()),
            "error_kind": self.error_kind,
            "draws": self.draws,
            "warnings": list(self.warnings),
            "diagnostics": dict(self.diagnostics),
        }
        content |= {name: getattr(self, name)._brief() for name in self._answer.related}
        if self.levels:
            content["levels"] = [
                {**a._question.asked(), **a._brief(), **a.diagnostics} for a in self.levels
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

    def all_warnings(self) -> list[str]:
        """The same as `warnings`."""
        return list(self.warnings)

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

    def _groups(self) -> dict[str, Any]:
        frames = {column: self.by(column) for column in self.group_by if self.total is not None}
        groups = {c: {"labels": list(f.index), **json_numbers(f)} for c, f in frames.items()}
        return {"groups": groups} if groups else {}

    def _briefing(self) -> Briefing:
        return Briefing([self], self.all_warnings())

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
        if self._whole_spread:
            error, (low, high) = self._whole_spread
            estimation = {"estimation_se": error, "interval_low": low, "interval_high": high}
        return {
            "title": self.title,
            whole: self._estimate.total,
            **{f"{whole}_{key}": value for key, value in estimation.items()},
            f"{whole}_se": self._estimate.total_error,
            "error_kind": self.error_kind,
            "method": self.method,
            "draws": self.draws,
            **({"refits": self.refits} if self.refits else {}),
            **{key: value for key, value in self.basis.to_dict().items() if value},
        }

    def _basis_text(self) -> str:
        return self.basis.text(self._question.horizon.periods)

    def __repr__(self) -> str:
        error = json_number(self._estimate.total_error)
        spread = "" if error is None else f" ± {error:.2g}"
        if self._whole_spread:
            spread = f" ± {self._whole_spread[0]:.2g} (estimation error)"
        return (
            f"<Allocation {self.title} = {self._estimate.total:.6g}{spread}: {len(self.assets)} "
            f"positions, method {self.method}, {len(self.warnings)} warnings>"
        )

    def _with_cash(self, holdings: Holdings) -> "Allocation":
        """That of all these holdings, from the one of their risky positions."""
        if holdings.risky is holdings:
            return self
        if self._question.by:
            return replace(self, _holdings=holdings.grouped(self._question.by))
        places = np.full(len(holdings.positions), -1)
        places[holdings.risky_rows] = range(len(holdings.risky_rows))
        standalone = None if self.standalone is None else np.r_[self.standalone, 0][places]
        answer = replace(
            self._answer.mapped(lambda x: x.picked(places.tolist())), standalone=standalone
        )
        return replace(self, standalone=standalone, _holdings=holdings, _answer=answer)

    def _beside(
        self, title: str, estimate: Estimate, question: Question, diagnostics: Mapping[str, Any]
    ) -> "Allocation":
        """Another estimate from the same run, which shares its warnings."""
        own = {"title": title, "diagnostics": diagnostics, "standalone": None, "_group_risks": {}}
        own |= {"_refits": None, "_factors": None, "_limits": (), "_run": None}
        own |= {"_covariance_shares": None, "_members": None}
        return replace(self, **own, _question=question, _answer=Answer(estimate))

    def _relative(self, name: str, title: str) -> "Allocation | None":
        found = self._answer.related.get(name)
        return None if found is None else self._beside(title, found, self._question, {})

    @property
    def _own_risks(self) -> Floats | None:
        """Each position's stand-alone risk, or with `by` each group's, if they are known."""
        if (risks := self._group_risks.get(self._question.by)) is None:
            return self.standalone
        return np.array([risks[name][0] for name in self.positions], float)

    def _brief(self) -> dict[str, Any]:
        totals = {"total": json_number(self._estimate.total), "total_se": self.total_se}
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
            self._holdings, self._estimate, alone, self._covariance_shares, members
        )
        columns |= self._estimation if members is None else self._estimation_of(members)
        if (profits := self._profits) is not None:
            profits = profits if members is None else profits @ members
            columns |= return_columns(profits, contribution, columns.get("estimation_se", se))
        return pd.DataFrame(columns, index=index)
