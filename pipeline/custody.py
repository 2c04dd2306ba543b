"""Take an archive for one run: create or check it, lock it, and repair it."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from ..cluster.errors import ClusterError
from ..cluster.executors import Executor
from ..data.archive import runs
from ..data.archive.integrity import repair
from ..data.archive.location import Location
from ..data.archive.store import Archive
from ..data.archive.temporary import TemporaryArchive
from ..models.errors import InputError, name_list
from .progress import Ledger, Progress


@dataclass(frozen=True)
class Custody:
    """The archive, and the progress that its record shows."""

    archive: Archive
    progress: Progress


@contextmanager
def temporary(identity: Mapping[str, Any], progress: Progress) -> Iterator[Custody]:
    """An archive that leaves no files."""
    with tempfile.TemporaryDirectory(prefix="riskalloc-") as folder:
        archive = TemporaryArchive.create(Location.of(folder), identity)
        try:
            yield Custody(archive, replace(progress, ledger=Ledger()))
        finally:
            archive.finish()


@contextmanager
def held(location: Location, identity: Mapping[str, Any], progress: Progress) -> Iterator[Custody]:
    """The archive at a place. One that was made for input that proves bad is removed again."""
    ledger, new = Ledger(), False
    try:
        with location.errors_named():
            existing = Archive.existing(location, identity)
            archive = existing or Archive.create(location, identity)
            with (
                runs.leased(
                    location, ledger.status, lambda text: progress.say("waiting", text)
                ) as lease,
                location.errors_named(),
            ):
                new, ledger.lease = existing is None and lease.number == 1, lease
                if damage := repair(location):
                    progress.say("repairing", name_list([str(found) for found in damage], 3))
                yield Custody(archive, replace(progress, ledger=ledger))
                lease.check()
                lease.renew(state="finished")
                archive.finish()
    except (InputError, ClusterError):
        if (
            new
            and location.path
            and not any((location.path / part).exists() for part in ("model", "stages"))
        ):
            with suppress(OSError):
                shutil.rmtree(location.path)
        raise


def require_reach(executor: Executor, custody: Custody) -> None:
    """Have the workers show, before any work, that they see this very archive."""
    lease = custody.progress.ledger.lease
    if lease is not None:
        executor.require(_reach, custody.archive.location, lease.number, lease.token)


def _reach(location: Location, number: int, token: str) -> str | None:
    """What is wrong, on a worker."""
    advice = (
        "Give an --out on a disk that the workers share, or in S3 with keys in their environment."
    )
    try:
        if runs.token_of(location, number) != token:
            return f"it cannot see the archive {location.path or location}. {advice}"
        probe = f"runs/{number}/probe"
        location.put(probe, b"")
        location.delete(probe)
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).split("\n")[0]
        return f"it cannot use the archive {location.path or location} ({cause}). {advice}"
    return None
