"""The groups /runs/N: what each run is doing or why it ended, and the lock that one of them holds.

Only one writer can create a given N, and a run takes the next N only once the last has ended or
died. That needs no lock from the file system, so it holds on network disks and in S3 alike.
"""

import hashlib
import os
import re
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from ...models.errors import InputError
from ..files.location import Location
from .groups import attributes_in, get_nodes, group_node, put_nodes

BEAT_SECONDS, SILENT_SECONDS = 3.0, 45.0
Run = dict[str, Any]
_RELEASED: set[str] = set()  # this process's ended leases, whose records may not say so


def latest(location: Location) -> tuple[int, Run]:
    """The last run's number and record, or 0 and nothing. An unreadable record is empty."""
    found = (re.fullmatch(r"runs/(\d+)/zarr\.json", key) for key in location.listing("runs"))
    number = max((int(match[1]) for match in found if match), default=0)
    return number, _read(location, number)


def is_dead(run: Run) -> bool | None:
    """Whether a run's process is gone, or None if it ran on another machine."""
    if run.get("machine") != _machine_id():
        return None
    try:
        process = psutil.Process(run["process"])
        replaced = abs(process.create_time() - run["process_started"]) > 5
        return replaced or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def append(location: Location, run: Run, waiting: Callable[[str], None]) -> tuple[int, Run]:
    """Add a run's record once no other run holds the archive. Return its number and content."""
    put_nodes(location, {"runs": group_node({})}, only_new=True)
    run = run | {"token": secrets.token_hex(8), "started": time.time(), "updated": time.time()}
    while True:
        number, last = latest(location)
        if last.get("holds_lock") and _is_alive(location, number, last, waiting):
            raise InputError(
                f"{location}: another run is using this archive (process {last['process']} on "
                f"{last['host']}), so it was left as it is. Wait for it, or choose another --out."
            )
        _write(location, number + 1, run, only_new=True)
        if _read(location, number + 1).get("token") == run["token"]:
            return number + 1, run


def amend(location: Location, number: int, changes: Run) -> None:
    """Change a record that no running process writes."""
    _write(location, number, _read(location, number) | changes | {"updated": time.time()})


class Lease:
    """A run's hold on an archive, which a thread renews along with its progress."""

    def __init__(
        self, location: Location, number: int, run: Run, doing: Callable[[], Mapping[str, Any]]
    ) -> None:
        self._location, self.number, self._run, self._doing = location, number, run, doing
        self._writing, self._lost = threading.Lock(), False

    @property
    def token(self) -> str:
        """The run's random token, which tells this archive from another of the same name."""
        return self._run["token"]

    def check(self) -> None:
        """Refuse to go on if another run took this one for dead, as after a long suspension."""
        if time.time() - self._run["updated"] > 3 * BEAT_SECONDS:
            self.renew()
        if self._lost:
            raise InputError(f"{self._location}: another run has taken this archive over.")

    def renew(self, **changes: Any) -> None:
        """Write the run's record, with its progress and these changes."""
        with self._writing:
            self._lost = self._lost or bool(_read(self._location, self.number + 1))
            self._run |= {**self._doing(), **changes, "updated": time.time()}
            _write(self._location, self.number, self._run)


@contextmanager
def hold_lease(
    location: Location, doing: Callable[[], Mapping[str, Any]], waiting: Callable[[str], None]
) -> Iterator[Lease]:
    """Hold the archive's lock. If the run fails, record the reason."""
    holder = {
        "state": "running",
        "holds_lock": True,
        "host": socket.gethostname(),
        "machine": _machine_id(),
        "process": os.getpid(),
        "process_started": psutil.Process().create_time(),
    }
    lease, done = Lease(location, *append(location, holder, waiting), doing), threading.Event()

    def beat() -> None:
        while not done.wait(BEAT_SECONDS):
            with suppress(Exception):  # the run's own writes will report a failing disk
                lease.renew()

    thread, ending = threading.Thread(target=beat, name="riskalloc lease", daemon=True), {}
    thread.start()
    try:
        yield lease
    except BaseException as error:
        state = "failed" if isinstance(error, Exception) else "interrupted"
        ending = {"state": state, "reason": str(error) or "it was interrupted."}
        raise
    finally:
        done.set()
        thread.join()
        with suppress(Exception):  # on a full disk, the process's end frees the lock instead
            lease.renew(holds_lock=False, **ending)
        _RELEASED.add(lease.token)


def token_of(location: Location, number: int) -> str | None:
    """The token of run `number`, as this process sees it."""
    return _read(location, number).get("token")


def _is_alive(location: Location, number: int, run: Run, waiting: Callable[[str], None]) -> bool:
    """Whether a run is alive. One elsewhere is watched, since its clock may differ from ours."""
    if (dead := is_dead(run)) or run["token"] in _RELEASED:
        return False
    if dead is not None:
        return True
    recent = time.time() - run["updated"] < 10 * SILENT_SECONDS
    silence = SILENT_SECONDS if recent else 3 * BEAT_SECONDS
    waiting(f"up to {silence:.0f} s, to see whether the run on {run['host']} is still alive")
    deadline = time.monotonic() + silence
    while time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 6)
        if (now := _read(location, number)) != run:
            return bool(now.get("holds_lock"))
    return False


def _machine_id() -> str:
    """An id that processes share if they can see one another's process ids."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        boot_id = Path("/proc/sys/kernel/random/boot_id").read_text()
        parts += [os.readlink("/proc/self/ns/pid"), boot_id]
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:16]


def _write(location: Location, number: int, run: Run, *, only_new: bool = False) -> None:
    put_nodes(location, {f"runs/{number}": group_node(run)}, only_new=only_new)


def _read(location: Location, number: int) -> Run:
    return attributes_in(get_nodes(location, [f"runs/{number}"])[0])
