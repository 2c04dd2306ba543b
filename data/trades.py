"""A book after a list of trades."""

from dataclasses import replace

from ..models.errors import InputError, name_list
from ..models.holdings import NO_LABEL, Holdings
from ..models.positions import Position


def traded(book: Holdings, trades: Holdings) -> Holdings:
    """Each trade adds to the position that it names, or else opens one."""
    positions, labels = list(book.positions), {c: list(own) for c, own in book.labels.items()}
    given = {column.casefold(): own for column, own in trades.labels.items()}
    for number, trade in enumerate(trades.positions):
        stated = {c: given[c.casefold()][number] for c in labels if c.casefold() in given}
        stated = {column: label for column, label in stated.items() if label != NO_LABEL}
        if (row := _home(trade, stated, book)) is not None:
            size = positions[row].size + trade.size
            closed = abs(size) <= 1e-12 * abs(trade.size)
            positions[row] = positions[row].sized(0.0 if closed else size)
            continue
        marks = ", ".join(stated[column] for column in book.group_by if column in stated)
        name = trade.position + f" ({marks or 'new'})" * (trade.position in book.names)
        positions.append(replace(trade, position=name))
        for column, own in labels.items():
            own.append(stated.get(column, NO_LABEL))
    return replace(
        book,
        positions=tuple(positions),
        labels={column: tuple(own) for column, own in labels.items()},
        source=trades.source,
        summary=trades.summary,
        warnings=trades.warnings,
        quantities={},
        expected_profits={},
    )


def _home(trade: Position, stated: dict[str, str], book: Holdings) -> int | None:
    """A trade with no name of its own matches by asset, and by the groups that it states."""
    rows = [
        row
        for row, held in enumerate(book.positions)
        if (held.kind, held.asset) == (trade.kind, trade.asset)
        and (held.position == trade.position or (trade.linear and trade.position == trade.asset))
        and all(
            book.labels[column][row].casefold() == stated[column].casefold()
            for column in book.group_by
            if column in stated
        )
    ]
    exact = [row for row in rows if book.names[row] == trade.position]
    if len(exact or rows) > 1:
        raise InputError(
            f"a trade in {trade.asset} could belong to {name_list([book.names[k] for k in rows])}. "
            "Add a column 'position' that names one."
        )
    return next(iter(exact or rows), None)
