"""A run in plain words, for the first screen of a report and the first sheet of a workbook."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePath
from typing import Any, NamedTuple

import pandas as pd

from ...data.market.basis import RELATIVE
from ...models.errors import counted
from ..text import rounded
from .limits import limit_name, limit_status

#: Each cause of a change, in plain words.
CAUSES = {
    "positions": "Positions",
    "trades": "Trades",
    "prices": "Price moves",
    "margins": "Volatility and tails",
    "dependence": "Correlations",
}
_LEADERS = 5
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
    """`tone` is "good", "unknown", "caution" or "bad"."""

    tone: str
    headline: str
    detail: str


@dataclass(frozen=True)
class Briefing:
    """Its parts are results, each of which can itself make a briefing, so they go untyped."""

    allocations: Sequence[Any]
    warnings: Sequence[str]
    backtests: Sequence[Any] = ()
    stress: Mapping[str, Any] = field(default_factory=dict)
    explanations: Mapping[str, Any] = field(default_factory=dict)
    clearing: Any = None

    @cached_property
    def lead(self) -> Any:
        """The allocation that stands for the rest: the first ES, or else any that adds up."""
        ranked = sorted(self.allocations, key=lambda a: (a.total is None, a.measure != "es"))
        return ranked[0] if ranked else self.backtests[0]

    @property
    def book(self) -> Any:
        return self.lead.book if self.allocations else self.lead.holdings

    @property
    def relative(self) -> bool:
        """Whether the figures are fractions of the book's value."""
        return self.lead.basis.unit == RELATIVE

    @cached_property
    def worth(self) -> tuple[float, str] | None:
        """What percentages are of, and its name. Amounts of insured losses have no such value."""
        holdings, gross = self.book, float(abs(self.book.risky.exposures).sum())
        if self.relative:
            return 1.0, "value"
        value = holdings.value or float(holdings.exposures.sum()) * holdings.plain
        size = (value, "value") if value > 0.2 * gross else (gross, "gross exposure")
        largest = max((abs(a.estimate.total) for a in self.allocations), default=0)
        return size if size[0] and (self.lead.basis.as_of or largest < size[0] / 2) else None

    def amount(self, value: float, error: float | None = None, *, signed: bool = False) -> str:
        """To its error, or else to four digits."""
        scale, sign = (100, "%") if self.relative else (1, "")
        text = rounded(scale * value, scale * (error or abs(value) / 100), sign) if value else "0"
        return "+" * bool(signed and value > 0) + text

    def share(self, value: float) -> str:
        """Such as "2.31% of value", unless the amount itself says so."""
        if self.worth is None or self.relative:
            return ""
        percent = 100 * value / self.worth[0]
        return f"{rounded(percent, abs(percent) / 10, '%')} of {self.worth[1]}"

    def facts(self) -> dict[str, str]:
        """What the figures are of."""
        basis, holdings = self.lead.basis, self.book
        count = counted(len(holdings.names), "position")
        named = PurePath(holdings.source).name if PurePath(holdings.source).suffix else ""
        facts = {"Book": f"{named}, {count}" if named and "," not in named else count}
        if self.worth and not self.relative:
            facts[self.worth[1].capitalize()] = (
                f"{self.worth[0]:,.{0 if self.worth[0] > 1000 else 2}f}"
            )
        horizons = sorted({a.question.horizon.periods for a in self.allocations} or {1})
        facts["As of"] = basis.as_of or "no date: the data is not a history"
        facts["Horizon"] = "; ".join(map(basis.span, horizons))
        facts["Currency"] = basis.currency or "that of the holdings"
        facts["Currency"] += ", in percent of value" * self.relative
        return facts | ({"Benchmark": PurePath(basis.benchmark).name} if basis.benchmark else {})

    def fund(self) -> tuple[float, str] | None:
        """A clearing house's default fund, and what it is."""
        if (own := self.clearing) is None:
            return None
        covered, days = " and ".join(own.covered), 1 / (1 - own.settings["fund_level"])
        return own.fund, f"It covers {covered} beyond margin, in the worst 1 period in {days:,.0f}."

    def risks(self) -> pd.DataFrame:
        """A row for each allocation, after any default fund."""
        rows: dict[str, dict[str, Any]] = {}
        if fund := self.fund():
            rows["[clearing]"] = {"risk": "default fund", "amount": fund[0], "meaning": fund[1]}
        for own in self.allocations:
            total, spread = own.estimate.total, own.whole_spread
            rows[own.name] = {"risk": own.title, "amount": total}
            if self.worth and not self.relative:
                rows[own.name][f"percent of {self.worth[1]}"] = total / self.worth[0]
            if spread:
                rows[own.name] |= dict(zip(("90% from", "90% to"), spread[1], strict=True))
            rows[own.name]["meaning"] = meaning(own)
        return pd.DataFrame.from_dict(rows, "index").rename_axis("allocation")

    def leaders(self, sign: int) -> pd.DataFrame:
        """The positions that add the most to the lead's risk, or with -1, take off the most."""
        lead = self.lead
        if not self.allocations or not lead.total:
            return pd.DataFrame()
        frame = pd.DataFrame(
            {"contribution": lead.contribution, "share": lead.contribution / lead.total},
            pd.Index(lead.positions, name="position"),
        )
        clear: Any = frame[sign * lead.contribution > 2 * pd.Series(lead.se).fillna(0).to_numpy()]
        return clear.sort_values("contribution", ascending=sign < 0, kind="stable").head(_LEADERS)

    def limits(self) -> pd.DataFrame:
        """A row for each, the most used first."""
        rows = [
            {"limit on": limit_name(*key), "risk": own.title}
            | {name: row[name] for name in ("limit", "used", "use", "headroom")}
            | {"status": limit_status(row)}
            for own in self.allocations
            for key, row in ([] if own.limits is None else own.limits.iterrows())
        ]
        frame = pd.DataFrame(rows)
        return (
            frame.set_index("limit on").sort_values(
                "headroom", key=lambda room: room / frame["limit"].to_numpy().clip(1e-300)
            )
            if rows
            else frame
        )

    def changes(self, name: str) -> pd.DataFrame:
        """The steps from the earlier figure of that allocation to the present one."""
        found = self.explanations[name]
        causes = {**(found.parts or {"positions": found.causes["positions"]})}
        causes |= {key: own for key, own in found.causes.items() if key != "positions"}
        dates = [side.basis.as_of for side in (found.before, found.after)]
        ends = dates if all(dates) and dates[0] != dates[1] else ["Before", "Now"]
        steps = {
            ends[0]: found.before,
            **{CAUSES[k]: x for k, x in causes.items()},
            ends[1]: found.after,
        }
        rows = {k: (x.estimate.total, x.estimate.total_error) for k, x in steps.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["amount", "se"]).rename_axis("step")

    def stresses(self) -> pd.DataFrame:
        """A row for each stress test, and for each risk under the model of its period."""
        rows = []
        for name, own in self.stress.items():
            what = (
                f"mean loss, given returns of {own.title}"
                if "shocks" in own.details
                else f"loss from {own.title}"
            )
            rows.append((name, what, own.total))
            rows += [(name, risk.title, risk.total) for risk in own.stressed.values()]
        frame = pd.DataFrame(rows, columns=pd.Index(["stress", "what", "amount"])).set_index(
            "stress"
        )
        if self.worth and not self.relative:
            frame[f"percent of {self.worth[1]}"] = frame["amount"] / self.worth[0]
        return frame

    def statuses(self) -> dict[str, Status]:
        """Whether the book is within its limits, and whether to believe the figures."""
        count = len(self.warnings)
        noted = Status(
            "caution", f"{count} to read", "They may change how far to trust the figures."
        )
        return {
            "Limits": self._limits_status(),
            "Backtest of the model": self._backtest_status(),
            "Warnings": noted
            if count
            else Status("good", "None", "The data and the run raised none."),
        }

    def _limits_status(self) -> Status:
        limits: Any = self.limits()
        if not len(limits):
            return Status("unknown", "None set", "The job names no file of limits.")
        breached, first = limits["status"].str.startswith("BREACH").sum(), limits.iloc[0]
        use = "" if math.isnan(first["use"]) else f" is at {first['use']:.0%} of it"
        which = "worst" if breached else "nearest"
        detail = f"The {which} is on {limits.index[0]}: {first['risk']}{use}."
        if breached:
            return Status("bad", f"{breached} of {len(limits)} breached", detail)
        if limits["status"].str.endswith("close").any():
            return Status("caution", "Within, but too close to be sure", detail)
        return Status("good", f"Within all {len(limits)}" if len(limits) > 1 else "Within", detail)

    def _backtest_status(self) -> Status:
        if not self.backtests:
            return Status(
                "unknown", "Not run", "Nothing here shows that the model suits this book."
            )

        worst = max(self.backtests, key=lambda own: list(_VERDICTS).index(own._trust.tone))
        tone, sentence = worst._trust
        return Status(tone, _VERDICTS[tone], f"{worst.title}, up to {worst.dates[-1]}. {sentence}")


def meaning(allocation: Any) -> str:
    """What its figure is, for someone who does not know the measure."""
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
    net = " The expected loss is taken off." * question.net_of_mean
    return words.format(unit, *odds) + net
