"""The results of earlier runs, under /earlier/N. A run is one book and the questions put to it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray

from ...models.errors import InputError
from ...models.holdings import Holdings
from .holdings import stored_holdings
from .inputs import read_inputs_record
from .schema import ALLOCATION, BACKTEST, EARLIER, INPUTS, STRESSES
from .store import Archive

_RESULTS = (ALLOCATION.path, BACKTEST.path)
_REMOVED = "removed"
_PRECISION = ("tolerance", "absolute_tolerance", "draws", "max_draws", "refits")


@dataclass(frozen=True)
class EarlierRun(Archive):
    """The archive as it was after run `number`. All runs share the model and the stages."""

    number: int = 1

    @property
    def attributes(self) -> dict[str, Any]:
        return super().attributes | self.read(INPUTS.path).attrs["root"]

    def has(self, name: str) -> bool:
        return super().has(self._own(name))

    def read(self, name: str) -> xarray.Dataset:
        return super().read(self._own(name))

    def children(self, name: str) -> list[str]:
        return super().children(self._own(name))

    def _own(self, name: str) -> str:
        own = name in (*_RESULTS, INPUTS.path, STRESSES.path)
        return f"{EARLIER.path}/{self.number}/{name}" if own else name


def earlier_runs(archive: Archive) -> list[EarlierRun]:
    """The earlier runs that were set aside completely, in order."""
    pattern = re.compile(rf"{EARLIER.path}/(\d+)/{INPUTS.path}/zarr\.json")
    found = filter(None, map(pattern.fullmatch, archive.location.listing(EARLIER.path)))
    numbers = sorted(int(x[1]) for x in found)
    runs = [EarlierRun(archive.location, number, whole=archive.whole) for number in numbers]
    return [run for run in runs if run.has(INPUTS.path)]


def latest_number(archive: Archive) -> int:
    """The number of the archive's latest run. That of a run which was removed is not used again."""
    pattern = re.compile(rf"{EARLIER.path}/(\d+)/(?:{INPUTS.path}|{_REMOVED})/zarr\.json")
    found = filter(None, map(pattern.fullmatch, archive.location.listing(EARLIER.path)))
    marked = (int(x[1]) for x in found if archive.has(x[0].removesuffix("/zarr.json")))
    return max(marked, default=0) + 1


def remove_results(run: EarlierRun) -> None:
    """Delete an earlier run's results. Its mark goes first, so that it is never seen in part."""
    archive, folder = Archive(run.location, whole=run.whole), f"{EARLIER.path}/{run.number}"
    archive.write(f"{folder}/{_REMOVED}", INPUTS.dataset({}))
    for part in (INPUTS.path, *_RESULTS, STRESSES.path):
        archive.location.delete_folder(f"{folder}/{part}")


def set_aside(
    archive: Archive, holdings: Holdings, job: Mapping[str, Any], books: str | None = None
) -> int | None:
    """If a job would replace or outdate a result, keep all results as a run. Return its number."""
    stored = {path: archive.read(path) for kind in _RESULTS for path in archive.children(kind)}
    root = {key: archive.attributes.get(key, {}) for key in ("job", "versions")}
    retested = job.get("backtest", root["job"].get("backtest")) != root["job"].get("backtest")
    outdated = [
        path
        for path, result in stored.items()
        if not _same_books(result, holdings, books)
        or _question_changed(result.attrs, job["allocate"].get(result.attrs["name"]), retested)
    ]
    if not outdated:
        return None
    number = latest_number(archive)
    folder = f"{EARLIER.path}/{number}"
    archive.location.delete_folder(folder)
    for path, result in stored.items():
        archive.write(f"{folder}/{path}", result)
    if archive.has(STRESSES.path):
        archive.write(f"{folder}/{STRESSES.path}", archive.read(STRESSES.path))
    record = INPUTS.dataset(read_inputs_record(archive) | {"root": root})
    archive.write(f"{folder}/{INPUTS.path}", record)  # it comes last, as the mark
    for path in outdated:
        archive.location.delete_folder(path)
    return number


def chosen_run(archive: Archive, number: int | None = None) -> tuple[Archive, str]:
    """Run `number`, by default the latest with results, and a note if there are other runs."""
    earlier = earlier_runs(archive)
    runs: dict[int, Archive] = {run.number: run for run in earlier}
    if not earlier or any(map(archive.children, _RESULTS)):
        runs[latest_number(archive)] = archive
    number = max(runs) if number is None else number
    if number not in runs:
        known = ", ".join(map(str, runs))
        raise InputError(f"{archive.location}: there is no run {number}. Choose from: {known}.")
    if not earlier:
        return archive, ""
    holdings = read_inputs_record(runs[number]).get("holdings", "unknown")
    return runs[number], (
        f"This is run {number} of {latest_number(archive)} in the archive, with holdings from "
        f"{holdings}. Choose another with --run."
    )


def _same_books(result: xarray.Dataset, holdings: Holdings, books: str | None) -> bool:
    if result.attrs.get("books_digest"):
        return books in (None, result.attrs["books_digest"])
    return stored_holdings(result).same_book(holdings)


def _question_changed(
    result: Mapping[str, Any], table: Mapping[str, Any] | None, retested: bool
) -> bool:
    """Whether a job asks something else. A tighter tolerance or more refits only refines."""
    if table is None:
        return False
    if "settings" not in result:
        return retested or any(result[key] != table[key] for key in ("measure", "level"))
    keys = (result["settings"].keys() | table.keys()) - set(_PRECISION)
    return any(result["settings"].get(key) != table.get(key) for key in keys)
