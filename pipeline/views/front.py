"""The report's first screen."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ..results.briefing import Briefing, meaning
from ..results.summaries import NO_ANSWER, no_answer_text
from .charts import Chart
from .finding_charts import waterfall


class Headline(NamedTuple):
    """One risk."""

    name: str
    title: str
    amount: str
    lines: list[str]
    meaning: str


class Leader(NamedTuple):
    """One position. `width` is that of its bar, in percent."""

    name: str
    amount: str
    share: str
    width: float


@dataclass(frozen=True)
class Front:
    """A briefing, as text."""

    briefing: Briefing

    def headlines(self) -> list[Headline]:
        """With the estimation error and the change, where they are known."""
        briefing, found = self.briefing, []
        if fund := briefing.fund():
            found.append(Headline("", "default fund", briefing.amount(fund[0]), [], fund[1]))
        for own in briefing.allocations:
            if not own.converged:
                found.append(Headline(own.name, own.title, NO_ANSWER, [], no_answer_text(own)))
                continue
            total, (error, ends) = own.estimate.total, own.whole_spread or (None, ())
            unit = "of value" if briefing.relative else own.basis.currency
            lines = [", ".join(filter(None, (unit, briefing.share(total))))]
            if error is not None:
                interval = " to ".join(briefing.amount(end, error) for end in ends)
                lines.append(
                    f"± {briefing.amount(error, error)} estimation error: 90% interval {interval}"
                )
            if own.name in briefing.explanations:
                lines.append(self._change(briefing.explanations[own.name]))
            if own.return_on_capital is not None:
                lines.append(f"Expected profit is {own.return_on_capital:.1%} of it")
            alike = sum(other.title == own.title for other in briefing.allocations) > 1
            title = own.title + f" ({own.name})" * alike
            found.append(
                Headline(
                    own.name,
                    title,
                    briefing.amount(total, error),
                    [x for x in lines if x],
                    meaning(own),
                )
            )
        return found

    @property
    def caveat(self) -> str:
        """What the figures leave out, if that is their estimation error."""
        own = self.briefing.allocations
        fitted = [a for a in own if a.basis.period and a.error_kind != "sampling"]
        return (
            "These figures rest on a model that was fitted to limited data. That error is often 5% "
            "or more, and was not measured here: refits would give it."
        ) * any(not a.whole_spread for a in fitted)

    @cached_property
    def change(self) -> Chart | None:
        """The lead's, or else the first that is explained."""
        known, lead = self.briefing.explanations, self.briefing.lead.name
        return (
            waterfall(self.briefing, lead if lead in known else next(iter(known)))
            if known
            else None
        )

    def leaders(self, sign: int) -> list[Leader]:
        """The largest contributors, or hedges, with bars on one scale."""
        briefing = self.briefing
        frame: Any = briefing.leaders(sign)
        most = float(abs(briefing.lead.contribution).max()) if len(frame) else 1
        return [
            Leader(
                name, briefing.amount(part, abs(part) / 10), f"{share:.1%}", 100 * abs(part) / most
            )
            for name, (part, share) in zip(frame.index, frame.to_numpy().tolist(), strict=True)
        ]

    def _change(self, explained: Any) -> str:
        change, before = explained.difference.estimate.total, explained.before.estimate.total
        date = explained.before.basis.as_of
        since = f"since {date}" if date else "on the earlier run"
        if not change:
            return f"No change {since}"
        size = self.briefing.amount(abs(change), abs(change) / 10)
        size += f" ({change / before:+.1%})" if before > 0 else ""
        return f"{'▲ Up' if change > 0 else '▼ Down'} {size} {since}"
