"""What an archive holds and how large it is, and the removal of earlier runs."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

from xarray import Dataset

from ...models.errors import InputError
from .earlier import EarlierRun, earlier_runs, latest_number, remove_results
from .inputs import read_inputs_record
from .schema import ALLOCATION, BACKTEST, STAGE
from .store import Archive

_STAGE_KEYS = ("stage", "refit_stage", "pool")  # the attributes of an allocation that name stages
_NEEDED_BY_ANY = ("side-", "clearing-")  # small, and read by results that do not name them


def numbered_runs(archive: Archive) -> dict[int, Archive]:
    """The archive's runs by number, with the latest last."""
    earlier: dict[int, Archive] = {run.number: run for run in earlier_runs(archive)}
    return earlier | {latest_number(archive): archive}


def stored_results(run: Archive) -> Iterator[tuple[str, Dataset]]:
    """The path and the content of each of a run's allocations and backtests."""
    for path in (*run.children(ALLOCATION.path), *run.children(BACKTEST.path)):
        yield path, run.read(path)


def result_rows(archive: Archive) -> list[dict[str, Any]]:
    """A row for each result of each run. A stage that several share counts for the latest."""
    rows, counted = [], set()
    for number, run in reversed(numbered_runs(archive).items()):
        for path, stored in stored_results(run):
            own = {f"{STAGE.path}/{key}" for key in _stages_named([stored])} - counted
            counted |= own
            rows.append(
                {"run": number, "holdings": read_inputs_record(run).get("holdings", "")}
                | {
                    "attributes": stored.attrs,
                    "bytes": sum(map(archive.location.size, [path, *own])),
                }
            )
    return sorted(rows, key=lambda row: row["run"])


def removable_runs(archive: Archive, numbers: Collection[int]) -> dict[int, EarlierRun]:
    """The earlier runs by number, if these are all among them."""
    runs, latest = {run.number: run for run in earlier_runs(archive)}, latest_number(archive)
    for number in sorted(set(numbers) - runs.keys()):
        known = f"Choose from: {', '.join(map(str, runs))}." if runs else "It has no earlier one."
        fault = f"run {number} is the latest" if number == latest else f"there is no run {number}"
        raise InputError(f"{archive.location}: {fault}, so nothing was removed. {known}")
    return runs


def remove_runs(archive: Archive, numbers: Collection[int]) -> None:
    """Delete earlier runs, and the stages that only they use. The caller must hold the lock."""
    runs = removable_runs(archive, numbers)
    staying = [run for number, run in numbered_runs(archive).items() if number not in numbers]
    gone, kept = (
        _stages_named(stored for run in own for _, stored in stored_results(run))
        for own in ([runs[number] for number in numbers], staying)
    )
    paths = {path.rpartition("/")[2]: path for path in archive.children(STAGE.path)}
    books = {
        key: _book_of(archive.read(path))
        for key, path in paths.items()
        if not key.startswith(_NEEDED_BY_ANY)
    }
    unheld = {books.get(key) for key in gone} - {books.get(key) for key in kept}
    for number in numbers:
        remove_results(runs[number])
    for key, book in books.items():
        if key not in kept and (key in gone or book in unheld):
            archive.location.delete_folder(paths[key])


def _stages_named(results: Iterable[Dataset]) -> set[str]:
    return {key for stored in results for name in _STAGE_KEYS if (key := stored.attrs.get(name))}


def _book_of(stage: Dataset) -> frozenset[tuple[str, float]]:
    pairs = zip(stage["asset"].values.tolist(), stage["exposure"].values.tolist(), strict=True)
    return frozenset(pair for pair in pairs if pair[1])
