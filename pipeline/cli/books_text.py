"""A job of many books as text for a terminal."""

from ...models.errors import counted, name_list
from ..results.books import Books
from ..results.summaries import error_notes, portfolio_text
from ..text import aligned, printable


def books_text(result: Books, top: int) -> str:
    """Every book's totals, whatever `top` is, and where to find the rest."""
    books, every = result.books, [x for own in result.books.values() for x in own._parts]
    titles = {name: allocation.title for name, allocation in every}
    limited = any(allocation.limits is not None for _, allocation in every)
    rows = [["book", "positions", *titles, *["limits"] * limited]]
    for name, book in books.items():
        own = book.allocations
        figures = [portfolio_text(own[key]) if key in own else "-" for key in titles]
        held = len(next(iter(own.values())).book.positions)
        has_limits = any(allocation.limits is not None for allocation in own.values())
        status = "BREACH" if book.breached else "within" if has_limits else "-"
        rows.append([name, f"{held:,}", *figures, *[status] * limited])
    rows += [[name, "FAILED", *["-"] * (len(titles) + limited)] for name in result.failed]
    count = f"{counted(len(books), 'book')} on one model"
    count += f", and {len(result.failed):,} that failed" * bool(result.failed)
    legend = [printable(f"{name}: {title}") for name, title in titles.items()]
    bases: dict[str, list[str]] = {}
    for name, book in books.items():
        bases.setdefault(next(iter(book.allocations.values())).basis.text(), []).append(name)
    legend += [
        x if len(bases) == 1 else printable(f"{name_list(own)}: {x}") for x, own in bases.items()
    ]
    notes = error_notes(allocation for _, allocation in every)
    notes += [printable(f"For a book's positions: riskalloc show {result.archive}/books/NAME")]
    return "\n\n".join(["\n".join([count, *legend]), aligned(rows), "\n".join(notes)])
