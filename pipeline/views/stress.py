"""The sections on stress tests, and on the book's worst past periods."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from ..results.result import Result
from ..results.stress import Stress
from ..text import plain, span, with_error
from . import charts
from .columns import AMOUNT, PERCENT, PLAIN, Kind, column
from .sections import Cut, Section, Table, keyed, ranked
from .wording import Scale, lead_of, total_with_error

_FEW = Cut(most=5)
_STILL = "with all else still"
_LOSS = Kind(lambda loss, se: with_error(loss, se or None), sum_text=lambda loss, _: plain(loss))


def stress_sections(result: Result) -> Iterator[Section]:
    """The run's stress tests, together and one by one, and then its worst past periods."""
    allocations = list(result.allocations.values())
    scale, lead = Scale.of(allocations), lead_of(allocations)
    today = (f"today's {lead.title}", lead.total) if lead.total else None
    periods, worst = (
        (lead.basis.period or "period").replace("row", "period") + "s",
        result.worst_days,
    )
    drawn, tables = [], []
    if result.stress:
        totals = pd.Series({name: own.total for name, own in result.stress.items()})
        drawn.append(charts.amounts(scale, "What would this book lose?", totals, today))
        tables.append(stress_table(result.stress, scale))
    if worst is not None:
        question = f"What would this book have lost in its worst past {periods}?"
        drawn.append(charts.amounts(scale, question, worst["loss"], today))
    if drawn:
        title = "Stress tests" if result.stress else "The worst of the past"
        yield Section(title, guide=scale.unit_note, charts=drawn, tables=tables, detail=True)
    for name, own in result.stress.items():
        yield keyed(stress_section(name, own), stress=name)
    if result.stress and any(own.refits for own in allocations):
        yield Section(closing=["In stress tests, ± is simulation error alone."])
    if worst is not None:
        columns = [
            column("loss", AMOUNT),
            column("worst position", PLAIN, "worst_position"),
            column("its loss", AMOUNT, "its_loss"),
        ]
        rows = worst.rename_axis(f"this book's worst single {periods}")
        table = Table(rows, columns, "worst days", data=worst, cut=_FEW)
        yield Section(f"The worst past {periods}", tables=[table], folded=True)


def stress_section(name: str, stress: Stress) -> Section:
    """One stress test's loss, by the first grouping and by position."""
    columns = [
        column(
            "exposure",
            AMOUNT,
            adds_up=not (
                "dv01" in stress.losses.holdings.sensitivities or stress.losses.of_insurer
            ),
        ),
        column("loss", _LOSS, "contribution", "se", adds_up=True),
        column("share", PERCENT, detail=True),
    ]
    losses, tables = stress.losses, []
    frames = [(by, losses.by(by), "stress groups") for by in losses.group_by[:1]]
    if (underlyings := losses.underlyings) is not None:
        frames.append(("underlying", underlyings, "stress underlyings"))
    for by, frame, sheet in (*frames, ("position", losses.to_frame(), "stress")):
        table = Table(ranked(frame), columns, sheet, f"The loss of each {by}", cut=_FEW)
        tables.append(replace(table, data=frame.rename(columns={"contribution": "loss"})))
    first, *others = _headline(stress)
    opening = [f"stress {name}: {first}", *others]
    return Section(f"Stress test {name}", opening, tables=tables, folded=True)


def stress_table(stresses: Mapping[str, Stress], scale: Scale) -> Table:
    """A row for each stress test, and for each risk under the model of its period."""
    rows = []
    for name, own in stresses.items():
        what = f"mean loss, given {_moves(own)} of" if "shocks" in own.details else "loss from"
        alone = (
            f"loss from {_moves(own)} of {own.title}, {_STILL}" if "shocks" in own.details else ""
        )
        is_still = own.details.get("others") == "still"
        rows.append((name, alone if is_still else f"{what} {own.title}", own.total))
        rows += [(name, alone, own.details[key]) for key in own.details.keys() & {"still_total"}]
        rows += [(name, risk.title, risk.total) for risk in own.stressed.values()]
    frame = pd.DataFrame(rows, columns=pd.Index(["stress", "what", "amount"])).set_index("stress")
    columns = [column("what", PLAIN), column("amount", AMOUNT)]
    if scale.worth:
        columns.append(column(f"percent of {scale.name}", PERCENT, "percent"))
    return Table(frame.assign(percent=frame["amount"] / (scale.worth or 1)), columns, "")


def _moves(stress: Stress) -> str:
    classes = stress.losses.book.factor_classes
    moved = stress.losses.book.loans or classes.keys() & stress.details["shocks"].keys()
    return "moves" if moved else "returns"


def _outcome(loss: float) -> str:
    return f"a {'gain' if loss < 0 else 'loss'} of {plain(abs(loss))}"


def _headline(stress: Stress) -> Iterator[str]:
    details = stress.details
    if details.get("others") == "still":
        yield f"{_outcome(stress.total)} from {_moves(stress)} of {stress.title}, {_STILL}"
        return
    if "shocks" in details:
        total = with_error(stress.total, stress.losses.total_se or None)
        yield f"a mean loss of {total}, given {_moves(stress)} of {stress.title}"
        if "range" in details:
            low, high = details["range"]
            yield f"nine times in ten, the loss is {span(low, high, (high - low) / 10)}"
        if "still_total" in details:
            still = _outcome(details["still_total"])
            yield f"the other factors move as the model expects; {_STILL}, it is {still}"
        return
    if "historical_es" in details:
        yield (
            f"these {details['periods']:,} periods give this book its highest historical ES "
            f"{100 * details['level']:g}%, of {plain(details['historical_es'])}"
        )
    text = f"{_outcome(stress.total)} from {stress.title}"
    if details["worst_date"] != details["end"]:
        text += (
            f", and at worst a loss of {plain(details['worst_loss'])} by {details['worst_date']}"
        )
    yield text
    for own in {x.title: x for x in stress.stressed.values()}.values():
        yield f"{own.title} = {total_with_error(own)}, under the model of that period"
