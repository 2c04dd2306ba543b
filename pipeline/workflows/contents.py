"""List an archive's questions, and remove its earlier runs."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from ...data.archive.contents import removable_runs, remove_runs, result_rows
from ...data.archive.runs import hold_lease
from ...data.archive.store import Archive
from ...data.files.location import Location
from ..job.allocation_table import AllocationTable

COLUMNS = ("run", "name", "question", "holdings", "method", "draws", "bytes")
SHARED = "the fit, and all else"


def contents_of(location: Location) -> pd.DataFrame:
    """A row for each allocation and backtest of each run, and a last for what they share."""
    with location.errors_named():
        archive, rows = Archive.open(location), []
        names = archive.outcome_of_books["finished"] if archive.has_books else []
        for book, own in {"": archive, **{name: archive.book(name) for name in names}}.items():
            rows += [_described(row) | {"book": book} for row in result_rows(own)]
        rest = archive.location.size("") - sum(row["bytes"] for row in rows)
    rows.append({"question": SHARED, "bytes": rest})
    frame = pd.DataFrame(rows, columns=["book"] * bool(names) + [*COLUMNS])
    frame = frame.astype({"run": "Int64", "draws": "Int64"})
    return frame.fillna(dict.fromkeys(frame.columns.difference(["run", "draws"]), ""))


def remove_from(location: Location, numbers: Collection[int]) -> int:
    """Remove those runs, unless another run holds the archive. Returns the bytes that are freed."""
    with location.errors_named():
        archive = Archive.open(location)
        whole, before = Archive(archive.whole or archive.location), archive.location.size("")
        removable_runs(archive, numbers)
        with hold_lease(whole.location, {"doing": "removing runs"}.copy, lambda _: None) as lease:
            whole.begin({})
            remove_runs(archive, numbers)
            lease.renew(state="finished")
            whole.finish()
        return max(before - archive.location.size(""), 0)


def _described(row: dict[str, Any]) -> dict[str, Any]:
    stored = row["attributes"]
    if "settings" in stored:
        title = AllocationTable.model_validate(stored["settings"]).question.title
    else:
        title = f"backtest of {stored['title']}"
    return row | {"question": title} | {key: stored.get(key) for key in ("name", "method", "draws")}
