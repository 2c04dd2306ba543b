"""What the latest run was given: where it came from, and what the data check found."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...models.errors import InputError
from ..market.basis import Basis
from ..market.history import History
from ..scenarios.rows import Roles, Rows, read_rows
from .scenarios import scenario_rows
from .schema import INPUTS
from .snapshot import Snapshot
from .store import Archive


def write_inputs(
    archive: Archive,
    source: object,
    holdings: str,
    basis: Basis,
    read: Sequence[str],
    market: Mapping[str, Any],
) -> None:
    """Describe a run's inputs in /inputs. `market` is what reading other holdings needs."""
    attributes: dict[str, Any] = {"holdings": holdings, "read": list(read)}
    attributes |= {"period": basis.period, "unit": basis.unit, **market}
    if isinstance(source, History):
        attributes |= {
            "source": source.source,
            "periods": len(source.dates),
            "first": source.dates[0],
            "last": source.dates[-1],
            "percent": source.percent,
            "last_prices": dict(source.last_prices),
            "findings": [dataclasses.asdict(finding) for finding in source.findings],
        }
    elif isinstance(source, Rows):
        attributes |= {"source": source.source, "columns": list(source.assets)}
        attributes["sign"] = "profit" if source.profits else "loss"
        attributes |= {"probability": source.probability} if source.probability else {}
        if source.values is None:
            attributes["path"] = str(Path(source.source).resolve())
    archive.write(INPUTS.path, INPUTS.dataset(attributes))


def read_inputs_record(archive: Archive) -> dict[str, Any]:
    """The attributes of /inputs, which are empty if the group was lost."""
    return dict(archive.read(INPUTS.path).attrs) if archive.has(INPUTS.path) else {}


def archived_rows(archive: Archive, *, unfiltered: bool = False) -> Rows:
    """The scenarios behind an archive: its own copy, or else the store that it read in place."""
    if isinstance(archive, Snapshot) and (own := archive.past if unfiltered else archive.scenarios):
        return own
    if rows := scenario_rows(archive, unfiltered=unfiltered):
        return rows
    record = read_inputs_record(archive)
    if "path" not in record:
        raise InputError(f"{archive.location}: its scenarios are lost. Run its job again.")
    roles = Roles(record["columns"], record.get("sign", "loss"), record.get("probability"))
    rows = read_rows(Path(record["path"]), "scenarios", roles)
    if rows.digest != archive.attributes["identity"]["scenarios_digest"]:
        raise InputError(f"{rows.source}: it has changed since the run. Run the job again.")
    return rows
