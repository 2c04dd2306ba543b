"""An insurer's tables: its lines gross and net, its covers, and its losses by return period."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from ..results.allocation import Allocation
from ..results.plots import ADDS, REFERENCE
from ..text import decimals_for
from .columns import AMOUNT, PERCENT, PLAIN, WITH_ERROR, Kind, column, fixed, formatted
from .sections import Chart, Cut, Section, Table, ranked

_CURVES = {
    "gross_aep": "gross, year (AEP)",
    "net_aep": "net, year (AEP)",
    "gross_oep": "gross, event (OEP)",
    "net_oep": "net, event (OEP)",
}


def account_tables(allocation: Allocation) -> Iterator[Table]:
    """The lines and the covers, if anything is ceded."""
    if not any(position.ceded for position in allocation.book.positions):
        return
    lines: Any = allocation.lines
    if lines is not None:
        errors = lines["net_se"].where(lines["net_se"] > 0)
        kind = fixed(decimals_for(lines["gross"].abs().max(), errors.median()))
        columns = [
            *(column(name, kind, adds_up=True) for name in ("gross", "ceded", "net")),
            column("share", formatted(".2%"), adds_up=True),
            column("simulation se" if allocation.refits else "se", kind, "net_se"),
        ]
        yield Table(ranked(lines, "net"), columns, "lines", "By line", lines, cut=Cut())
    if (covers := allocation.covers) is not None:
        priced = bool(covers["premium"].notna().any())
        columns = [
            column("terms", PLAIN),
            column("share", Kind(lambda x: f"{100 * x:.4g}%", percent=True)),
            column("contribution", AMOUNT),
            column("expected recovery", AMOUNT, "expected_recovery"),
            column("capital saved", WITH_ERROR, "capital_saved", "capital_saved_se"),
            column("net cost", AMOUNT, "cost", detail=not priced),
            column("cost of capital", PERCENT, "cost_of_capital", detail=not priced),
            column("premium", AMOUNT, detail=True),
            column("reinstatement premium", AMOUNT, "reinstatement_premium", detail=True),
        ]
        yield Table(ranked(covers, "capital_saved"), columns, "covers", "Covers", covers, cut=Cut())


def exceedance_sections(allocations: Sequence[Allocation]) -> Iterator[Section]:
    """The book's losses by return period, which are the same for all of its allocations."""
    rows = next((own.exceedance for own in allocations if own.exceedance is not None), None)
    if rows is None:
        return
    ceded = any(position.ceded for position in allocations[0].book.positions)
    curves = {x: title for x, title in _CURVES.items() if x in rows and (ceded or "gross" in x)}
    if allocations[0].basis.period:  # a row of data may be a year or a claim
        curves = {x: title.replace(", year", "") for x, title in curves.items()}
    columns = [column(title, WITH_ERROR, x, f"{x}_se") for x, title in curves.items()]
    shown = rows.rename(index=lambda years: f"1 in {years:,}")
    yield Section(
        "Losses by return period",
        guide="The loss that is exceeded once in so many periods. The mean is not taken off.",
        charts=[_curves(rows, curves)],
        tables=[Table(shown, columns, "return periods", "By return period", rows)],
    )


def _curves(rows: pd.DataFrame, curves: dict[str, str]) -> Chart:
    def draw(axes: Any) -> None:
        for name, title in curves.items():
            colour, style = ADDS if "net" in name else REFERENCE, "--" if "oep" in name else "-"
            axes.plot(rows.index, rows[name], style, color=colour, label=title)
        axes.set(xscale="log", xlabel="return period", ylabel="loss")
        axes.xaxis.set_major_formatter(lambda years, _: f"{years:,.0f}")
        axes.figure.legend(loc="outside upper center", ncols=2)

    return Chart("Exceedance curves.", draw)
