"""Results as text for a terminal. Names from users' files are never taken as markup."""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from .results import Allocation, Fit, Result


def printable(text: str) -> str:
    """The text with control characters, which could drive the terminal, spelt out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def tell(prefix: str, messages: Iterable[str]) -> None:
    """Print each message as one line of stderr."""
    for message in messages:
        print(f"{prefix}: {printable(message)}", file=sys.stderr)


def result_text(result: "Result", top: int) -> str:
    """Each allocation's total, groups and `top` largest contributions; all of them if it is 0."""
    parts = [_allocation_text(allocation, top) for allocation in result.allocations.values()]
    note = "Standard errors (se) measure simulation error given the model, not the model's error."
    return "\n\n".join([*parts, note])


def fit_text(fit: "Fit", top: int) -> str:
    """The copula, a summary of the assets' fits, and the first `top` of them."""
    frame, copula = fit.to_frame(), fit.model.copula.to_table()
    scalars = "".join(f", {k} {v:g}" for k, v in copula.items() if isinstance(v, float))
    lines = [f"{len(frame)} assets, copula {copula['family']}{scalars}"]
    if "status" in frame:
        lines.append(
            ", ".join(f"{n} {status}" for status, n in frame["status"].value_counts().items())
        )
        frame = frame.loc[:, "status":"log_likelihood"]
        frame = frame.sort_values("status", key=lambda status: status == "converged", kind="stable")
    shown = frame.head(top) if top else frame
    rows = [
        [str(asset), *map(_cell, row)]
        for asset, row in zip(shown.index, shown.to_numpy(), strict=True)
    ]
    lines += ["", _columns([["asset", *map(str, frame.columns)], *rows])]
    if len(shown) < len(frame):
        lines.append(f"and {len(frame) - len(shown)} more: see --top 0, or --csv")
    return "\n".join(lines)


def _allocation_text(allocation: "Allocation", top: int) -> str:
    error = allocation.total_se
    decimals = _decimals(allocation.total, error)
    spread = "no standard error" if error is None else f"se {_figure(error, decimals)}"
    parts = [
        f"{printable(allocation.name)}: {allocation.title} = {_figure(allocation.total, decimals)} "
        f"({spread})\n{len(allocation.assets)} positions, method {allocation.method}, "
        f"{allocation.draws:,} draws"
    ]
    parts += [_table(allocation.by(column), column, 0) for column in allocation.group_by]
    return "\n\n".join([*parts, _table(allocation.to_frame(), "asset", top)])


def _table(frame: "pd.DataFrame", heading: str, top: int) -> str:
    ordered: Any = frame.sort_values("contribution", key=abs, ascending=False, kind="stable")
    shown, rest = (ordered.iloc[:top], ordered.iloc[top:]) if top else (ordered, ordered.iloc[:0])
    decimals = _decimals(
        shown["contribution"].abs().max(), shown["se"].where(shown["se"] > 0).median()
    )
    exposure_decimals = _decimals(shown["exposure"].abs().max(), None)
    if (shown["exposure"] % 1 == 0).all():
        exposure_decimals = 0

    def line(name: str, row: Any, error: str) -> list[str]:
        share = "-" if math.isnan(row["share"]) else f"{row['share']:.2%}"
        exposure = _figure(row["exposure"], exposure_decimals)
        return [name, exposure, _figure(row["contribution"], decimals), share, error]

    rows = [[heading, "exposure", "contribution", "share", "se"]]
    rows += [line(str(name), row, _figure(row["se"], decimals)) for name, row in shown.iterrows()]
    if len(rest):
        rows.append(
            line(f"{len(rest)} others", rest[["exposure", "contribution", "share"]].sum(), "")
        )
    return _columns(rows)


def _decimals(size: float, error: float | None) -> int:
    """Enough for two digits of the error, or else for four of the size."""
    if error is not None and error > 0:
        return max(1 - math.floor(math.log10(error)), 0)
    return max(3 - math.floor(math.log10(abs(size))), 0) if size else 0


def _figure(value: float, decimals: int) -> str:
    if math.isnan(value):
        return "-"
    if value and not round(value, decimals):
        return f"{value:.1e}"  # an error that rounds to zero would pass for exactness
    return f"{value:,.{decimals}f}"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.5g}"
    return str(value)


def _columns(rows: Sequence[Sequence[str]]) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    )
