"""Which Parquet files of a folder are its data.

Delta Lake, Iceberg and Hudi keep the files that they have replaced, so reading every file would
count old rows too. A Delta Lake table's log is followed, and the other two are refused.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ...models.errors import InputError
from ..files.vocabulary import words
from .pieces import unreadable

_LOG = "_delta_log"
_EXPORT = "Export the table's current rows as plain Parquet, and give that."
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
# With any other, the files' rows or columns may not be the table's.
_READABLE_FEATURES = words(
    "columnMapping deletionVectors timestampNtz typeWidening vacuumProtocolCheck variantType"
)


def parquet_files(folder: Path) -> list[Path]:
    """The files that hold the folder's rows, in order. It may be a partition of a table."""
    files = sorted(
        file
        for file in folder.rglob("*")
        if file.suffix in (".parquet", ".parq", ".pq")
        and file.is_file()
        and not any(part[0] in "_." and "=" not in part for part in file.relative_to(folder).parts)
    )
    homes = {file: (folder.resolve() / file.relative_to(folder)) for file in files}
    replaced: set[Path] = set()
    for root in sorted({parent for home in homes.values() for parent in home.parents}):
        _refuse_other_formats(root)
        if (root / _LOG).is_dir():
            current, found = _delta_files(root), set(homes.values())
            for lost in (x for x in current - found if x.is_relative_to(folder.resolve())):
                raise InputError(f"{lost}: the table's log lists it, but it is missing. {_EXPORT}")
            replaced |= {home for home in found - current if home.is_relative_to(root)}
    return [file for file in files if homes[file] not in replaced]


def _refuse_other_formats(root: Path) -> None:
    iceberg = any(root.glob("metadata/*.metadata.json*"))
    if (iceberg or (root / ".hoodie").is_dir()) and not (root / _LOG).is_dir():
        raise InputError(
            f"{root}: this is an Apache {'Iceberg' if iceberg else 'Hudi'} table, whose folder "
            f"also keeps rows that were replaced or deleted. {_EXPORT}"
        )


def _delta_files(root: Path) -> set[Path]:
    """The files of the table's latest version."""
    import pyarrow

    files: dict[str, Any] = {}
    latest: dict[str, Any] = {"protocol": {}, "metaData": {}}
    try:
        for actions in _commits(root / _LOG):
            for removed in (x["remove"] for x in actions if x.get("remove")):
                files.pop(unquote(removed["path"]), None)
            files |= {unquote(x["add"]["path"]): x["add"] for x in actions if x.get("add")}
            latest |= {key: x[key] for x in actions for key in latest if x.get(key)}
    except InputError:
        raise
    except (OSError, KeyError, ValueError, AttributeError, pyarrow.ArrowException) as error:
        raise unreadable(root / _LOG, error) from None
    settings = dict(latest["metaData"].get("configuration") or {})
    used: list[str] = sorted(
        set(latest["protocol"].get("readerFeatures") or ()) - set(_READABLE_FEATURES)
    )
    if any(file.get("deletionVector") for file in files.values()):
        used.append("deletion vectors")
    if settings.get("delta.columnMapping.mode", "none") != "none":
        used.append("column mapping")
    if any(re.match(r"\w+:/|/", name) for name in files):
        used.append("files outside its folder")
    if used:
        raise InputError(f"{root}: this Delta Lake table uses {used[0]}. {_EXPORT}")
    return {root / name for name in files}


def _commits(log: Path) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last whole checkpoint, and then those of each later version."""
    from pyarrow import parquet

    checkpoints: dict[tuple[int, int], list[Path]] = {}
    for path in sorted(log.iterdir()):
        if found := _CHECKPOINT.fullmatch(path.name):
            checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(path)
    whole = [key for key, parts in checkpoints.items() if len(parts) == key[1]]
    start = max(whole, default=(-1, 0))
    later = sorted(x for x in log.glob("[0-9]" * 20 + ".json") if int(x.stem) > start[0])
    versions = [int(path.stem) for path in later]
    if versions != list(range(start[0] + 1, start[0] + 1 + len(later))) or not (whole or later):
        raise InputError(f"{log}: this Delta Lake log lacks some of its versions. {_EXPORT}")
    yield [
        row for path in checkpoints.get(start, ()) for row in parquet.read_table(path).to_pylist()
    ]
    for path in later:
        yield [json.loads(line) for line in path.read_bytes().splitlines() if line.strip()]
