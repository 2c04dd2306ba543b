"""A result as a file, or as a table in a notebook."""

import json
from html import escape
from pathlib import Path

from ..results.allocation import Allocation
from ..results.books import Books
from ..results.clearing import clearing_of
from ..results.export import checked_format, flat, replacing, write_csv
from ..results.result import Result
from ..results.tabular import Tabular
from .briefing import Briefing
from .describe import sections_of
from .sections import Section, keyed, ranked, sheets_of

_NOTEBOOK_ROWS = 30


def export(result: Tabular, path: Path, suffix: str | None = None) -> None:
    """Write a result in the format of the `suffix`, which defaults to the path's."""
    suffix = checked_format(path, suffix)
    with replacing(path) as draft:
        if suffix == ".json":
            draft.write_text(json.dumps(result.to_dict(), allow_nan=False) + "\n", encoding="utf-8")
        elif suffix == ".csv":
            write_csv(result.to_frame(), draft)
        elif suffix == ".parquet":
            flat(result.to_frame()).to_parquet(draft, index=False)
        else:
            from .workbook import write_workbook  # openpyxl is slow to import

            write_workbook(_briefing(result), _all_sections(result), result.all_warnings(), draft)


def notebook_html(result: Tabular) -> str:
    """Any totals, the warnings, and the leading rows of `to_frame`."""
    sheets, rows = sheets_of(_all_sections(result)), result.to_frame()
    totals = [sheets[name].to_html() for name in ("totals", "tests") if name in sheets]
    notes = "".join(f"<li>{escape(text)}</li>" for text in result.all_warnings())
    rest = ""
    if len(rows) > _NOTEBOOK_ROWS:
        rest = f"<p>and {len(rows) - _NOTEBOOK_ROWS} more: see to_frame()</p>"
        rows = ranked(rows) if "contribution" in rows else rows
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{"".join(totals)}<ul>{notes}</ul>'
        f"{rows.head(_NOTEBOOK_ROWS).to_html()}{rest}</div>"
    )


def _all_sections(result: Tabular) -> list[Section]:
    """A result's sections, or for a job of many books the sections of every book."""
    if not isinstance(result, Books):
        return sections_of(result)
    return [
        keyed(own, book=name) for name, book in result.books.items() for own in sections_of(book)
    ]


def _briefing(result: Tabular) -> Briefing | None:
    """The summary that opens the workbook of one book's risks."""
    if isinstance(result, Allocation):
        return Briefing([result], result.all_warnings(), clearing=clearing_of([result]))
    if isinstance(result, Result) and not isinstance(result, Books):
        return Briefing.of(result, result.all_warnings(), result.backtests)
    return None
