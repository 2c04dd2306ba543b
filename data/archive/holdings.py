"""Holdings as part of a group. Positions lie along the dimension `asset`, which may repeat."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray

from ...models.holdings import Holdings
from ...models.loans import TERMS, LoanTable
from ...models.positions import Linear, Position, position_from

_MAPPINGS = (
    "benchmark",
    "quantities",
    "expected_profits",
    "notional",
    "risk_classes",
    "currency_factors",
)


def holdings_content(holdings: Holdings) -> tuple[dict[str, Any], dict[str, Any]]:
    """The attributes and the arrays with which a group stores holdings."""
    attributes: dict[str, Any] = {"group_by": list(holdings.group_by)}
    if not (holdings.loans or holdings.linear) or holdings.risky is not holdings:
        attributes["positions"] = [position.to_table() for position in holdings.positions]
    attributes |= {key: dict(own) for key in _MAPPINGS if (own := getattr(holdings, key))}
    if book := holdings.book:
        attributes["ungrouped"] = holdings_content(book)[0] | {
            "positions": [position.to_table() for position in book.positions],
            "labels": {column: list(own) for column, own in book.labels.items()},
        }
    attributes["holdings"] = {"source": holdings.source, "value": holdings.value}
    return attributes, {
        "asset": holdings.assets,
        "position": holdings.names,
        "exposure": holdings.exposures,
        "grouping": list(holdings.labels) or None,
        "label": list(holdings.labels.values()) or None,
        **loan_arrays(holdings.loans),
    }


def loan_arrays(loans: LoanTable | None) -> dict[str, Any]:
    """The arrays with which a group stores any loans, which are too many for its attributes."""
    if loans is None:
        return {}
    return {
        "loan": loans.names,
        "obligor": loans.obligors,
        "loan_term": TERMS,
        "loan_value": loans.terms,
        "loan_index": loans.indices,
        "sector": loans.sectors,
        "index_weight": loans.weights,
    }


def listed_positions(attributes: Mapping[str, Any]) -> list[Position]:
    """The positions that a group's attributes list, which may be none."""
    return [position_from(table) for table in attributes.get("positions", ())]


def stored_positions(group: xarray.Dataset) -> list[Position]:
    """A group's loans, or else its `listed_positions`."""
    if "loan_value" not in group:
        return listed_positions(group.attrs)
    names, obligors, sectors = (group[x].values.tolist() for x in ("loan", "obligor", "sector"))
    numbers = (group[x].values for x in ("loan_value", "loan_index", "index_weight"))
    return list(LoanTable(names, obligors, *numbers, sectors).positions())  # pyright: ignore[reportCallIssue]


def stored_holdings(group: xarray.Dataset) -> Holdings:
    """The holdings in a group. A group with no `position` has a position for each asset."""

    def values(name: str) -> list[Any]:
        return group[name].values.tolist() if name in group else []

    positions = stored_positions(group)
    linear = map(Linear, values("position") or values("asset"), values("asset"), values("exposure"))
    labels = dict(zip(values("grouping"), values("label"), strict=True))
    return _holdings(group.attrs, positions or list(linear), labels)


def _holdings(
    attributes: Mapping[str, Any], positions: Sequence[Position], labels: Mapping[str, Any]
) -> Holdings:
    book = attributes.get("ungrouped")
    return Holdings(
        tuple(positions),
        {column: tuple(own) for column, own in labels.items()},
        tuple(attributes["group_by"]),
        **{key: attributes.get(key, {}) for key in _MAPPINGS},
        **attributes.get("holdings", {}),
        book=book and _holdings(book, listed_positions(book), book["labels"]),
    )
