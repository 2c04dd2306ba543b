"""How an archive's latest run is getting on, or why it stopped."""

import time
from datetime import datetime
from typing import Any

from ...cluster.queues import QUEUES, JobId
from ...data.archive import runs
from ...data.archive.store import Archive
from ...data.location import Location

_LEFT = "its job left the queue before it ran. It was cancelled, or could not start: see its logs."


def status_of(location: Location) -> dict[str, Any]:
    """As `status --json` prints it."""
    archive = Archive.open(location)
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
    root = archive.root()
    finished = [str(root[name].attrs["name"]) for name in archive.children("allocations")]
    return {
        "state": state,
        "reason": reason,
        **{key: run.get(key) for key in ("doing", "done", "tasks", "host", "job_id")},
        **{key: _moment(run[key]) if key in run else None for key in ("started", "updated")},
        "allocations": finished,
    }


def status_text(status: dict[str, Any]) -> list[str]:
    """The same as lines for a terminal."""
    state = status["state"]
    where = f" on {status['host']}" if status["host"] else ""
    where = f" as job {status['job_id']}" if status["job_id"] else where
    lines = [f"{state}{where}, started {status['started']}, last heard from {status['updated']}"]
    if status["tasks"] and state != "finished":
        lines.append(f"{status['doing']}: {status['done']} of this round's {status['tasks']} tasks")
    if status["reason"]:
        lines.append(f"It stopped because: {status['reason']}")
    if state in ("killed", "failed", "interrupted"):
        lines.append("The same command carries on from where it was.")
    return [*lines, f"finished allocations: {', '.join(status['allocations']) or 'none'}"]


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat(" ", "seconds")
