"""What a job of many books returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray

from ...models.errors import name_list
from .result import Result
from .rows import total_rows


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Books(Result):
    """What a job of many books found. ``result[book]`` is that book's `Result`.

    It has no allocations itself, and its `warnings` are those that every book has.

    Attributes
    ----------
    books : dict of Result
        By name.
    failed : dict of str
        Why each of the others has no figures.

    Examples
    --------
    >>> from riskalloc.pipeline import run
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> job = {"model": model, "allocate": {"var99": {"measure": "var", "level": 0.99}}}
    >>> books = {"first": {"exposures": {"A": 1}}, "second": {"exposures": {"B": 1}}}
    >>> run(job | {"portfolio": {"books": books}}).totals["total"].round(2).tolist()
    [6.98, 9.31]
    """

    books: Mapping[str, Result]
    failed: Mapping[str, str]
    allocations: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        first, *others = (book.warnings for book in self.books.values())
        common = set(first).intersection(*others)
        object.__setattr__(self, "warnings", tuple(text for text in first if text in common))

    def __getitem__(self, name: str) -> Any:
        if name in self.failed:
            raise KeyError(f"the book {name!r} failed: {self.failed[name]}")
        return self.books[name]

    def __repr__(self) -> str:
        failed = f", failed: {name_list(list(self.failed))}" if self.failed else ""
        return f"<Books: {name_list(list(self.books))}{failed}>"

    @property
    def breached(self) -> bool:
        return any(book.breached for book in self.books.values())

    @property
    def totals(self) -> pd.DataFrame:
        """A row for each book and allocation."""
        rows = {name: total_rows(book.allocations.values()) for name, book in self.books.items()}
        return pd.concat(rows, names=["book"])

    def all_warnings(self) -> list[str]:
        """The failures, and then each warning once, after the books that have it."""
        holders: dict[str, list[str]] = {}
        for name, book in self.books.items():
            for text in dict.fromkeys(book.all_warnings()):
                holders.setdefault(text, []).append(name)
        return [
            f"{name} failed, and has no figures: {why}" for name, why in self.failed.items()
        ] + [
            text
            if len(names) == len(self.books) + len(self.failed) or text in self.warnings
            else f"{name_list(names)}: {text}"
            for text, names in holders.items()
        ]

    def to_frame(self) -> pd.DataFrame:
        """Every book's rows, under its name."""
        return pd.concat({name: x.to_frame() for name, x in self.books.items()}, names=["book"])

    def to_dict(self) -> dict[str, Any]:
        books = {name: book.to_dict() for name, book in self.books.items()}
        return {"books": books, "failed": dict(self.failed), "warnings": list(self.warnings)}

    def to_xarray(self) -> xarray.Dataset:
        """Every book's dataset, along the dimension `book`."""
        return self._joined({name: x.to_xarray() for name, x in self.books.items()}, "book")

    def plot(self, *arguments: Any, **keys: Any) -> list[Any]:
        return [axes for book in self.books.values() for axes in book.plot(*arguments, **keys)]
