"""A run in plain words, for the first screen of a report and the first sheet of a workbook."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePath
from typing import Any, NamedTuple

import pandas as pd

from ...models.errors import counted
from ...models.holdings import Holdings
from ..results.allocation import Allocation
from ..results.backtest import Backtest, Backtests, trust_of
from ..results.clearing import Clearing
from ..results.explanation import CAUSES, Explanation, Explanations, finest_causes
from ..results.result import Result
from ..results.stress import Stress
from . import charts
from .allocations import limit_table
from .changes import step_rows
from .columns import AMOUNT, PERCENT, column, plain_columns
from .sections import Chart, Table
from .stress import stress_table
from .wording import NO_ANSWER, Scale, is_fitted, lead_of, no_answer_text

_LEADERS, _OPTIONS = 5, ("call", "put")
_MEANINGS = {
    "var": "A loss this large or larger comes in about 1 {0} in {1}.",
    "es": "The average loss in the worst 1 {0} in {1}.",
    "gini": "The average loss in the worst 1 {0} in {1}, with a charge for its spread.",
    "rvar": "The average loss between the worst 1 {0} in {1} and the worst 1 in {2}.",
    "std": "The typical size of a gain or loss in one {0}.",
    "shortfall": "The fund that makes the losses acceptable.",
}
_VERDICTS = {
    "good": "Passed",
    "unknown": "Too short to say",
    "caution": "Use with care",
    "bad": "Failed",
}


class Status(NamedTuple):
    """The outcome of one check. `tone` is "good", "unknown", "caution" or "bad"."""

    tone: str
    headline: str
    detail: str


class Headline(NamedTuple):
    """One risk, with lines on its size, error and change."""

    title: str
    amount: str
    lines: list[str]
    meaning: str


class Leader(NamedTuple):
    """One of the largest contributors or hedges. `width` is that of its bar, in percent."""

    name: str
    amount: str
    share: str
    width: float


@dataclass(frozen=True)
class Briefing:
    """What a committee reads first. It has allocations, or at least backtests."""

    allocations: Sequence[Allocation]
    warnings: Sequence[str]
    backtests: Sequence[Backtest] = ()
    stress: Mapping[str, Stress] = field(default_factory=dict)
    explanations: Mapping[str, Explanation] = field(default_factory=dict)
    clearing: Clearing | None = None

    @staticmethod
    def of(
        result: Result,
        warnings: Sequence[str],
        tested: Backtests | None,
        explained: Explanations | None = None,
    ) -> "Briefing":
        """The briefing of a run, with any backtests and any change since an earlier run."""
        allocations, backtests = list(result.allocations.values()), tested.each() if tested else ()
        changes = explained.explanations if explained else {}
        return Briefing(allocations, warnings, backtests, result.stress, changes, result.clearing)

    @cached_property
    def lead(self) -> Any:
        """The allocation that stands for the rest, or else the first backtest."""
        return lead_of(self.allocations) if self.allocations else self.backtests[0]

    @property
    def book(self) -> Holdings:
        """The positions that the figures are of."""
        return self.lead.book if self.allocations else self.lead.holdings

    @cached_property
    def scale(self) -> Scale:
        """The size of the book."""
        if self.allocations:
            return Scale.of(self.allocations)
        return Scale.of_book(self.book, self.lead.basis)

    def facts(self) -> dict[str, str]:
        """What the figures are of."""
        basis, source, scale = self.lead.basis, PurePath(self.book.source), self.scale
        count = counted(len(self.book.names), "position")
        named = source.suffix and "," not in source.name
        facts = {"Book": f"{source.name}, {count}" if named else count}
        if scale.worth:
            facts[scale.name.capitalize()] = f"{scale.worth:,.{0 if scale.worth > 1000 else 2}f}"
        horizons = sorted({a.question.horizon.periods for a in self.allocations} or {1})
        facts["As of"] = basis.as_of or "no date: the data is not a history"
        facts["Horizon"] = "; ".join(map(basis.span, horizons))
        facts["Currency"] = basis.currency or "that of the holdings"
        if scale.relative:
            facts["Currency"] += ", in percent of value"
        return facts | ({"Benchmark": PurePath(basis.benchmark).name} if basis.benchmark else {})

    def headlines(self) -> Iterator[Headline]:
        """Any default fund, and each risk with its estimation error and change, where known."""
        scale = self.scale
        if fund := self.clearing:
            yield Headline("default fund", scale.amount(fund.fund), [], _fund_meaning(fund))
        for own in self.allocations:
            if not own.converged:
                yield Headline(own.title, NO_ANSWER, [], no_answer_text(own))
                continue
            total, (error, ends) = own.estimate.total, own.whole_spread or (None, ())
            unit = "of value" if scale.relative else own.basis.currency
            lines = [", ".join(filter(None, (unit, scale.share(total))))]
            if error is not None:
                interval = " to ".join(scale.amount(end, error) for end in ends)
                lines.append(
                    f"± {scale.amount(error, error)} estimation error: 90% interval {interval}"
                )
            if own.name in self.explanations:
                lines.append(_change_text(self.explanations[own.name], scale))
            if own.return_on_capital is not None:
                lines.append(f"Expected profit is {own.return_on_capital:.1%} of it")
            alike = sum(other.title == own.title for other in self.allocations) > 1
            title = f"{own.title} ({own.name})" if alike else own.title
            yield Headline(
                title, scale.amount(total, error), list(filter(None, lines)), _meaning(own)
            )

    @property
    def caveat(self) -> str:
        """What the figures leave out, if that is their estimation error."""
        if not any(is_fitted(own) and not own.whole_spread for own in self.allocations):
            return ""
        return (
            "These figures rest on a model that was fitted to limited data. That error is often 5% "
            "or more, and was not measured here: refits would give it."
        )

    @cached_property
    def change(self) -> Chart | None:
        """A chart of the lead's change, or else of the first change that is explained."""
        found = self.explanations.get(self.lead.name, next(iter(self.explanations.values()), None))
        return found and charts.waterfall(self.scale, found.after.title, _steps(found)["total"])

    def leaders(self, sign: int) -> list[Leader]:
        """The largest contributors, or with -1 the largest hedges, with bars on one scale."""
        rows, most = self._leader_rows(sign), float(self._holders["contribution"].abs().max())
        return [
            Leader(name, self.scale.amount(x, abs(x) / 10), f"{share:.1%}", 100 * abs(x) / most)
            for name, x, share in rows.itertuples()
        ]

    def tables(self) -> Iterator[Table]:
        """The figures of the headlines, leaders, limits and stress tests, for a workbook."""
        risks = self._risk_rows()
        columns = [column(x, PERCENT if x.startswith("percent") else AMOUNT) for x in risks]
        yield Table(risks, columns, "", "Risk")
        for found in self.explanations.values():
            steps = _steps(found).set_axis(["amount", "se"], axis=1)
            yield Table(steps, plain_columns(steps), "", f"The change in {found.after.title}")
        if self.allocations and self.lead.total:
            columns = [column("contribution", AMOUNT), column("share", PERCENT)]
            for sign, what in ((1, "contributors to"), (-1, "hedges of")):
                yield Table(
                    self._leader_rows(sign), columns, "", f"The largest {what} {self.lead.title}"
                )
        if self._limits:
            yield self._limits
        yield replace(stress_table(self.stress, self.scale), caption="Stress tests")

    def _risk_rows(self) -> pd.DataFrame:
        rows: dict[str, dict[str, Any]] = {}
        if fund := self.clearing:
            rows["[clearing]"] = {
                "risk": "default fund",
                "amount": fund.fund,
                "meaning": _fund_meaning(fund),
            }
        for own in self.allocations:
            row = rows[own.name] = {"risk": own.title, "amount": own.estimate.total}
            if self.scale.worth:
                row[f"percent of {self.scale.name}"] = own.estimate.total / self.scale.worth
            if own.whole_spread:
                row["90% from"], row["90% to"] = own.whole_spread[1]
            row["meaning"] = _meaning(own)
        return pd.DataFrame.from_dict(rows, "index").rename_axis("allocation")

    def _leader_rows(self, sign: int) -> Any:
        rows = self._holders
        clear = rows[sign * rows["contribution"] > 2 * rows["se"].fillna(0)].drop(columns="se")
        return clear.sort_values("contribution", ascending=sign < 0, kind="stable").head(_LEADERS)

    @cached_property
    def _holders(self) -> Any:
        """The positions, but with all those in an asset that has options as one: they are legs."""
        lead = self.lead
        legs = {
            asset for asset, kind in zip(lead.assets, lead.kinds, strict=True) if kind in _OPTIONS
        }
        pairs = list(zip(lead.positions, lead.assets, strict=True))
        rows = lead.by({name: f"{x} with its options" if x in legs else name for name, x in pairs})
        return rows[["contribution", "share", "se"]].rename_axis("position")

    @cached_property
    def _limits(self) -> Table | None:
        """The table of limits, with the most used first."""
        if (table := limit_table(self.allocations)) is None:
            return None
        room = table.frame["headroom"].to_numpy() / table.frame["limit"].to_numpy().clip(1e-300)
        return replace(table, frame=table.frame.iloc[room.argsort(kind="stable")], caption="Limits")

    def statuses(self) -> dict[str, Status]:
        """Whether the book is within its limits, and whether to believe the figures."""
        warned = Status("good", "None", "The data and the run raised none.")
        if count := len(self.warnings):
            warned = Status(
                "caution", f"{count} to read", "They may change how far to trust the figures."
            )
        return {
            "Limits": self._limits_status(),
            "Backtest of the model": self._backtest_status(),
            "Warnings": warned,
        }

    def _limits_status(self) -> Status:
        if self._limits is None:
            return Status("unknown", "None set", "The job names no file of limits.")
        limits: Any = self._limits.frame
        breached, first = limits["breached"].sum(), limits.iloc[0]
        use = "" if math.isnan(first["use"]) else f" is at {first['use']:.0%} of it"
        which = "worst" if breached else "nearest"
        detail = f"The {which} is on {first['subject']}: {first['risk']}{use}."
        if breached:
            return Status("bad", f"{breached} of {len(limits)} breached", detail)
        if limits["close"].any():
            return Status("caution", "Within, but too close to be sure", detail)
        return Status("good", f"Within all {len(limits)}" if len(limits) > 1 else "Within", detail)

    def _backtest_status(self) -> Status:
        if not self.backtests:
            return Status(
                "unknown", "Not run", "Nothing here shows that the model suits this book."
            )
        worst = max(self.backtests, key=lambda own: list(_VERDICTS).index(trust_of(own).tone))
        tone, sentence = trust_of(worst)
        return Status(tone, _VERDICTS[tone], f"{worst.title}, up to {worst.dates[-1]}. {sentence}")


def _steps(found: Explanation) -> pd.DataFrame:
    """The steps from an allocation's earlier figure to its present one, in plain words."""
    earlier, later = found.before.basis.as_of, found.after.basis.as_of
    if not (earlier and later and earlier != later):
        earlier, later = "Before", "Now"
    causes = {CAUSES[name]: own for name, own in finest_causes(found).items()}
    return step_rows({earlier: found.before, **causes, later: found.after})


def _change_text(found: Explanation, scale: Scale) -> str:
    change, before = found.difference.estimate.total, found.before.estimate.total
    date = found.before.basis.as_of
    since = f"since {date}" if date else "on the earlier run"
    if not change:
        return f"No change {since}"
    size = scale.amount(abs(change), abs(change) / 10)
    size += f" ({change / before:+.1%})" if before > 0 else ""
    return f"{'▲ Up' if change > 0 else '▼ Down'} {size} {since}"


def _fund_meaning(clearing: Clearing) -> str:
    covered, periods = " and ".join(clearing.covered), 1 / (1 - clearing.settings["fund_level"])
    return f"It covers {covered} beyond margin, in the worst 1 period in {periods:,.0f}."


def _meaning(allocation: Allocation) -> str:
    """What an allocation's figure is, for someone who does not know the measure."""
    question, period = allocation.question, allocation.basis.period
    unit, periods = period if period and period != "row" else "period", question.horizon.periods
    unit = unit if periods == 1 else f"stretch of {periods} {unit}s"
    if not question.additive or question.constraints:
        return "The loss given the crisis that the job states."
    if allocation.additions.members:
        return "It gives the members' shares of the default fund, and not the fund's size."
    odds = [
        f"{1 / tail:,.{0 if abs(1 / tail - round(1 / tail)) < 1e-6 else 1}f}"
        for tail in question.tails
    ]
    if question.measure.distortion:
        words = "The average loss in one {0}, with bad outcomes counted for more than their odds."
    else:
        words = _MEANINGS[question.measure.name]
    net = " The expected loss is taken off." if question.net_of_mean else ""
    return words.format(unit, *odds) + net
