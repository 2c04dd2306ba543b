"""What vendors' histories mean beyond their layout: codes, reused tickers and unnamed quotes."""

from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.errors import InputError, name_list
from ..files.dates import time_labels
from ..files.headings import column_headed, folded
from ..files.table import Table
from ..files.vocabulary import words

#: Each of CRSP's prices, in the legacy and the CIZ format, and the factors that may adjust it.
_CRSP_PRICES = {
    **dict.fromkeys(("prc", "altprc"), ("cfacpr", "dlycumfacpr", "mthcumfacpr")),
    **dict.fromkeys(("dlyprc", "dlyclose"), ("dlycumfacpr", "cfacpr")),
    "mthprc": ("mthcumfacpr", "cfacpr"),
}
_MOST_QUOTES = 16  # columns of a file about one asset
_CRSP_RETURNS = ("ret", "retx", "dlyret", "dlyretx", "mthret", "mthretx")
#: These stay with a security for life. The others also change when it is renamed or reorganised.
_PERMANENT = words("permno lpermno gvkey secid securityid figi compositefigi permid conid")
_CHANGING = ("isin", "cusip", "ncusip", "sedol", "comnam", "conm", "company", "companyname", "name")


def missing_codes(heading: str) -> frozenset[str]:
    """The letters that CRSP writes in place of a return."""
    return frozenset("ABCDEPST" if folded(heading) in _CRSP_RETURNS else "")


def side_columns(table: Table, named: int) -> dict[str, int]:
    """The columns of a long table that identify the security."""
    wanted = (*_PERMANENT, *_CHANGING)
    return {folded(h): k for k, h in enumerate(table.header) if folded(h) in wanted and k != named}


def factor_columns(table: Table, heading: str) -> list[int]:
    """The column of factors that adjust CRSP's price of that heading, if the table has one."""
    column = column_headed(table.header, _CRSP_PRICES.get(folded(heading), ()))
    return [] if column is None else [column]


def without_crsp_marks(table: Table, heading: str, values: Floats, factors: Floats) -> Floats:
    """The values less CRSP's marks: a minus for a midpoint, and codes for a missing value."""
    if folded(heading) in _CRSP_RETURNS:
        return np.where(np.isin(values, (-44, -55, -66, -77, -88, -99)), np.nan, values)
    if folded(heading) not in _CRSP_PRICES:
        return values
    if (values < 0).any():
        table.note(
            f"{np.sum(values < 0):,} negative values of {heading!r} were read as "
            "CRSP writes them: the midpoint of bid and ask, without its sign."
        )
    prices = np.where(values == 0, np.nan, np.abs(values))
    return prices / np.where(factors > 0, factors, np.nan) if (factors > 0).any() else prices


def of_latest_securities(
    table: Table,
    assets: Sequence[str],
    codes: Integers,
    times: np.ndarray,
    values: Floats,
    identifiers: Mapping[str, Sequence[str]],
) -> np.ndarray:
    """Which rows of a long table are those of the security that last had each name."""
    kept, cut = np.ones(len(codes), bool), []
    heading = next((name for name in (*_PERMANENT, *_CHANGING) if name in identifiers), None)
    if heading is None:
        return kept
    ids, order = np.array(identifiers[heading], object), np.lexsort((times, codes))
    order = order[ids[order] != ""]
    changes = (ids[order][1:] != ids[order][:-1]) & (np.diff(codes[order]) == 0)
    for code in np.unique(codes[order][1:][changes]).tolist():
        rows = order[codes[order] == code]
        other = np.flatnonzero(ids[rows] != ids[rows[-1]])
        old, new = rows[other[-1]], rows[other[-1] + 1]
        if times[old] == times[rows[-1]]:
            raise InputError(
                f"{table.source}: two securities have the name {assets[code]!r}, with the "
                f"{heading} {ids[old]} and {ids[rows[-1]]}. Rename one, or remove its rows."
            )
        with np.errstate(all="ignore"):
            jumps = not 0.8 < values[new, 0] / values[old, 0] < 1.25 and (values[rows, 0] > 0).all()
        if heading in _PERMANENT or jumps:
            gone = ids[rows] != ids[new] if heading in _PERMANENT else times[rows] <= times[old]
            kept[rows[gone]] = False
            cut.append(
                f"{assets[code]} ({ids[old]} until {time_labels(times[[old]])[0]}, then {ids[new]})"
            )
    if cut:
        table.note(
            f"the name passes between different securities, by their {heading}, "
            f"for {name_list(cut, 30)}. Only the later one's rows were read."
        )
    return kept


def close_among_quotes(values: Floats) -> int | None:
    """The column of closes, if the columns are one asset's bars, whatever their headings.

    The high and the low always enclose the open and the close, and the next open is near the close.
    """
    rows = values[np.isfinite(values).all(axis=1)]
    if not 4 <= values.shape[1] <= 8 or len(rows) < 20:
        return None
    found = []
    for high, low in permutations(range(values.shape[1]), 2):
        top, bottom = rows[:, [high]], rows[:, [low]]
        inside = ((rows <= top) & (rows >= bottom)).mean(axis=0) > 0.97
        inside[[high, low]] = False
        width = np.median(top - bottom)
        if inside.sum() >= 2 and 0 < width < 8 * np.abs(np.diff(top[:, 0])).mean():
            found += permutations(np.flatnonzero(inside).tolist(), 2)
    gaps = {pair: np.abs(rows[1:, pair[0]] - rows[:-1, pair[1]]).mean() for pair in found}
    return min(gaps, key=gaps.__getitem__)[1] if gaps else None


def counts_and_sizes(values: Floats) -> np.ndarray:
    """Which columns are no prices, whatever their headings: volumes, and capitalisations.

    A volume is large, and jumps about its level from day to day. A capitalisation is a vast
    multiple of another column, and moves with it.
    """
    found = np.zeros(values.shape[1], bool)
    rows = values[(values > 0).all(axis=1)] if values.shape[1] <= _MOST_QUOTES else values[:0]
    if len(rows) < 30:
        return found
    steps, sizes = np.diff(np.log(rows), axis=0), np.median(rows, axis=0)
    usual, later = (np.median(np.abs(x), axis=0) for x in (steps, steps[1:] + steps[:-1]))
    found = (sizes > 1e3) & (usual > 0.1) & (later < 1.25 * usual)
    for price in np.flatnonzero(~found & (usual > 0)):
        apart = np.median(np.abs(steps - steps[:, [price]]), axis=0)
        found |= (sizes > max(1e4 * sizes[price], 2e6)) & (apart < 0.2 * usual[price])
    return found if not found.all() else ~found
