"""How an archive's latest run is getting on, or why it stopped."""

import time
from datetime import datetime
from typing import Any

from ...cluster.queues import QUEUES, JobId
from ...data.archive import runs
from ...data.archive.groups import attributes_in, get_nodes
from ...data.archive.schema import ALLOCATION
from ...data.archive.store import Archive
from ...data.files.location import Location
from ...models.errors import name_list

_LEFT = "its job left the queue before it ran. It was cancelled, or could not start: see its logs."


def status_of(location: Location) -> dict[str, Any]:
    """The state of an archive's latest run, as `status --json` prints it."""
    archive = Archive.open(location)
    location = archive.whole or location
    run = runs.latest(location)[1]
    if run.get("state") == "queued" and "queue" in run:
        (kind, cluster), asked = run["queue"], run
        gone = QUEUES[kind].gone([JobId(run["job_id"], cluster)])
        run = runs.latest(location)[1]  # it may have started, and even ended, meanwhile
        if gone and run == asked:
            run |= {"state": "killed", "reason": _LEFT}
    state = run.get("state", "unknown")
    reason = run.get("reason")
    silence = time.time() - run.get("updated", 0)
    if state == "running":
        dead = runs.is_dead(run)
        if dead or (dead is None and silence > 2 * runs.SILENT_SECONDS):
            state = "killed"
            reason = "it ended without a word, as when it is killed for its walltime or memory."
    nodes = get_nodes(archive.location, archive.children(ALLOCATION.path))
    finished = [str(attributes_in(node)["name"]) for node in nodes]
    return {
        "state": state,
        "reason": reason,
        **{key: run.get(key) for key in ("doing", "done", "tasks", "host", "job_id")},
        **{key: _moment(run[key]) if key in run else None for key in ("started", "updated")},
        "allocations": finished,
        **({"books": archive.outcome_of_books} if archive.has_books else {}),
    }


def status_text(status: dict[str, Any]) -> list[str]:
    """A run's state, from `status_of`, as lines for a terminal."""
    state = status["state"]
    where = f" on {status['host']}" if status["host"] else ""
    where = f" as job {status['job_id']}" if status["job_id"] else where
    lines = [f"{state}{where}, started {status['started']}, last heard from {status['updated']}"]
    if status["tasks"] and state != "finished":
        lines.append(f"{status['doing']}: {status['done']} of {status['tasks']} tasks so far")
    if status["reason"]:
        lines.append(f"It stopped because: {status['reason']}")
    if state in ("killed", "failed", "interrupted"):
        lines.append("The same command carries on from where it was.")
    if books := status.get("books"):
        lines.append(f"finished books: {name_list(books['finished']) or 'none'}")
        return lines + [f"{name} failed: {why}" for name, why in books["failed"].items()]
    return [*lines, f"finished allocations: {', '.join(status['allocations']) or 'none'}"]


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat(" ", "seconds")
