"""Which rows of a statement are holdings: not earlier snapshots, nor both lots and their sum."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import compress

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError, name_list
from ...files.cells import Kind
from ...files.dates import read_times
from ...files.vocabulary import RIGHTS
from .table import Statement

_SNAPSHOT = (
    "(holdings?|positions?|data)?(asof|asat)(date)?|stichtag|period(end|ending)?(date)?|monthend"
    "|(report|reporting|position|holdings?|valuation|snapshot|statement|business|cob|nav)(date|dt)"
)
_OF_A_TRADE = re.compile(
    "trade|open|acqui|purchas|bought|settl|matur|expir|lot|entry|issue|coupon|accru|div|kauf|exec",
    re.IGNORECASE,
)
_SUMMARY = r"^(summary|position|total|aggregate|sub-?total|net)$"
_LOT = r"^((tax|open)[ _-]?)?lots?( ?\d+)?$|^details?$"
_OCC = re.compile(r"\d{6}\s*[CP]\d|\d\s?[CP]$|(^|[\W_])(put|call|opt|option)s?($|[\W_\d])", re.I)
_CASH = re.compile(
    r"^\W*((\w{3} |net |total |settled |free |uninvested )?cash( ?(&|and|\+) .*| balances?|"
    r" equivalents?| \(?\w{3}\)?| account| collateral.*| sweep.*| reserves?)?|[a-z]{3}[_.-]cash|"
    r"cash[_.-][a-z]{3}|pending activity|liquidit\w+|kontoguthaben|fcash|core|\w{3}xx\*+)\W*$"
    r"|money (market|mkt)|\bsweep\b",
    re.IGNORECASE,
)


def without_double_counts(statement: Statement) -> Statement:
    """The statement less the rows that would count a position again."""
    for choose in (_in_latest_snapshot, _outside_summed_lots):
        statement = replace(statement, rows=list(compress(statement.rows, choose(statement))))
    return statement


def _in_latest_snapshot(statement: Statement) -> list[bool]:
    table, names = statement.table, statement.names
    stated, accounts = statement.columns(_SNAPSHOT), statement.texts(*statement.columns("account"))
    dated = [
        at
        for at, heading in enumerate(statement.header)
        if not _OF_A_TRADE.search(heading)
        and (table.kind(at) is Kind.DATE or re.search("date|datum", heading, re.I))
    ]
    for at in dict.fromkeys(stated + dated):
        texts, books = statement.texts(at), defaultdict(set)
        for text, name, account in zip(texts, names, accounts, strict=True):
            if re.search(r"\d", text):
                books[text].add((name, account))
        if len(books) < 2:
            continue
        counts = [len(book) for book in books.values()]
        again = sum(counts) - len(set().union(*books.values()))
        several = f"{statement.header[at]!r} has {len(books)} dates, {name_list(list(books), 4)}"
        if at in stated and again:
            quiet, dates = table.quiet(), list(books)
            times = read_times(dates, lambda _: table.source, quiet, np.zeros((len(dates), 1), int))
            last = dates[int(np.argmax(times))]
            table.note(f"{several}. Only the latest snapshot was read, that of {last}.")
            return [text == last or text not in books for text in texts]
        if again >= max(2, (sum(counts) - max(counts)) / 2) and min(counts) > 1:
            raise InputError(
                f"{table.source}: {several}, with much the same assets at each. If these are "
                "snapshots, head the column 'as of date'. If they are trades to be summed, head it "
                "'trade date'."
            )
        if at in stated or again:
            table.note(f"{several}. The rows were summed as one book, not read as snapshots.")
    return [True] * len(names)


def _outside_summed_lots(statement: Statement) -> list[bool]:
    keys = statement.texts(statement.named, *statement.columns("account"))
    for at in set(range(len(statement.header))) - {statement.named}:
        texts = statement.texts(at)
        lots = [bool(re.search(_LOT, text, re.IGNORECASE)) for text in texts]
        summed = {k for k, x in zip(keys, texts, strict=True) if re.search(_SUMMARY, x, re.I)}
        kept = [not (lot and key in summed) for lot, key in zip(lots, keys, strict=True)]
        if not all(kept):
            statement.table.note(
                f"{kept.count(False)} rows are lots, by {statement.header[at]!r}, of positions "
                "that also have a summary row. Only the summaries were read."
            )
            return kept
    return [True] * len(keys)


def check_repeats(statement: Statement, amounts: Floats) -> None:
    """Warn where the rows of one name may be one position twice, or two companies."""
    rows = defaultdict(list)
    for number, name in enumerate(statement.names):
        if name and np.isfinite(amounts[number]):
            rows[name].append(number)
    repeated = {name: own for name, own in rows.items() if len(own) > 1}
    if not repeated:
        return
    doubled = [
        name
        for name, own in repeated.items()
        if len(own) > 2
        and amounts[own].all()
        and np.isclose(2 * amounts[[own[0], own[-1]]], amounts[own].sum(), rtol=1e-6).any()
    ]
    if doubled:
        statement.table.note(
            f"one row of {name_list(doubled)} is the sum of its others. All were added: if it is a "
            "summary of lots, remove it."
        )
    whole = statement.texts(*range(len(statement.header)))
    if len(repeated) == len(rows) > 2 and 2 * len(set(whole)) <= len(whole):
        statement.table.note(
            "every row is there more than once. All were added: is it a duplicate?"
        )
    for meaning, part in (("title", r"[^\W_]{1,4}"), ("identifier", r"\w+")):
        for at in statement.columns(meaning):
            texts = statement.texts(at)
            for name, own in repeated.items():
                found = {x[0].casefold(): texts[k] for k in own if (x := re.search(part, texts[k]))}
                if len(found) > 1:
                    statement.table.note(
                        f"{name} stands for different securities, by {statement.header[at]!r}: "
                        f"{name_list(list(found.values()), 3)}. All were given its history. If "
                        "they are two companies, rename one."
                    )


def named_as_option(name: str) -> bool:
    """True if the name is that of a contract, and not of what the contract is written on."""
    return bool(_OCC.search(name))


def option_rows(statement: Statement) -> np.ndarray:
    """The rows that a column marks as options."""
    return (
        statement.marked_in(statement.rights, f"^({'|'.join(RIGHTS)})$")
        | (statement.figures("strike") > 0)
        | statement.marked(
            "kind", r"(^|\| )(\w+ )?(opt|fop|options?|puts?|calls?|warrants?)( \||$)"
        )
        | statement.marked("title", r"\b(put|call)s?\b.*\d|\d.*\b(put|call)s?\b|\d{6} ?[CP]\d{8}")
        & ~statement.marked("title", r"%|\b(etf|fund|covered)\b")
    )


def cash_cells(statement: Statement) -> list[tuple[str, ...]]:
    """For each row, the cells that call it cash, each after the number of its column."""
    columns = [statement.named, *statement.columns("title"), *statement.columns("kind")]
    cells = zip(*(statement.texts(at) for at in columns), strict=True)
    return [
        tuple(f"{at} {x}" for at, x in zip(columns, row, strict=True) if _CASH.search(x))
        for row in cells
    ]
