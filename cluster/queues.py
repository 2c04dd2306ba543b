"""A batch queue's own commands: submit a script, ask after jobs, and cancel them."""

import os
import re
import secrets
import shutil
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from .errors import ClusterError

_ANSWER_SECONDS = 120
_BUSY = re.compile(
    r"time[d ]*out|temporar|try again|retry|busy|not responding|unable to contact|too many"
    r"|(cannot|can't|could not|failed to|unable to) connect|connection re|is down"
    r"|submit\w*limit|submit limit|maxjobs|max_jobs|maximum number of jobs|would exceed"
    r"|jobs? (limit|threshold)|jobs are allowed",
    re.IGNORECASE,
)
# Slurm says this of every policy, however lasting. The line before it names the real reason.
_ANY_POLICY = "(job submit limit, user's size and/or time limits)"
_NO_ANSWER = re.compile(r"time[d ]*out|connection reset|zero bytes|broken pipe", re.IGNORECASE)
# They would hide jobs from a listing, spare them from being cancelled, or rename them.
_FILTERS = "SQUEUE_", "SCANCEL_", "SBATCH_JOB_NAME"
_LOOKS, _LOOKING_PAUSE = 5, 2.0  # for a job whose submission was not answered


class JobId(NamedTuple):
    """A job's number in its queue. Slurm also names a `cluster` if the job went to another."""

    number: str
    cluster: str = ""


class Refused(ClusterError):
    """The queue did not take a job. If it was `busy`, it may well do so later."""

    def __init__(self, said: str) -> None:
        self.said, own = said, said.replace(_ANY_POLICY, "")
        self.busy = bool(_BUSY.search(own) or _NO_ANSWER.search(own))
        advice = "Try again later." if self.busy else "Check the cluster file."
        super().__init__(f"the queue refused a job: {said}. {advice}")


class Unconfirmed(Refused):
    """The queue did not answer, and may have taken the job."""

    def __init__(self, said: str) -> None:
        self.said, self.busy = said, True
        ClusterError.__init__(
            self,
            f"the queue did not answer: {said}. The job may be queued all the same, so it was not "
            "submitted again. Look for it first.",
        )


@dataclass(frozen=True)
class Queue:
    """The commands of one kind of batch queue, and the patterns of what they print."""

    submitting: tuple[str, ...]
    accepted: str  # a whole line, with the job's `number`
    cancelling: str
    listing: tuple[str, ...]  # prints a line for each job, which starts with its number
    ended: str  # in such a line
    unknown: str = "(?!)"  # why the listing may fail and still be whole
    lists_by_number: str = " "  # what joins the numbers that it is given, if it takes any
    reads_stdin: bool = False
    naming: str = ""  # a script's line up to the end of its job's name, if `finding` takes that
    finding: tuple[str, ...] = ()  # prints the numbers of the jobs of a name

    def check(self) -> None:
        """Refuse a queue that this machine cannot submit to."""
        if not shutil.which(command := self.submitting[0]):
            raise ClusterError(
                f"{command} is not on the PATH here. Run this on the cluster's login node."
            )

    def submit(self, script: str) -> JobId:
        """Submit a script once. Sites print banners, so only a whole line can be the job's id."""
        mark = rf"\g<0>-{secrets.token_hex(4)}"
        script = re.sub(self.naming, mark, script) if self.naming else script
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "riskalloc.sh")).write_text(script, encoding="utf-8")
            file, stdin = ([], script) if self.reads_stdin else ([str(path)], "")
            done = _run([*self.submitting, *file], stdin)
        if done.returncode and _NO_ANSWER.search(done.stderr):
            return self._found(script, _excerpt(done.stderr))
        if done.returncode:
            raise Refused(_excerpt(done.stderr) or _excerpt(done.stdout) or "it gave no reason")
        lines = (re.fullmatch(self.accepted, line.strip()) for line in done.stdout.splitlines())
        found = {JobId(**line.groupdict("")) for line in lines if line}
        if len(found) != 1:
            raise ClusterError(
                f"{self.submitting[0]} printed {'several job ids' if found else 'no job id'}: "
                f"{_excerpt(done.stdout)!r}. A job may be queued all the same, and was not "
                "cancelled. Look for it, and have the site's wrapper print its notices to stderr."
            )
        return found.pop()

    def _found(self, script: str, said: str) -> JobId:
        """The job of a script whose submission had no answer. If there is none, it was refused."""
        names, answers = re.findall(self.naming, script) if self.naming else [], 0
        for look in range(_LOOKS if names else 0):
            time.sleep(_LOOKING_PAUSE * look)
            done = _run([*self.finding, names[-1]])
            if number := not done.returncode and _leading_digits(done.stdout):
                return JobId(number)
            if (answers := answers + (not done.returncode)) > 1:
                raise Refused(said)
        raise Unconfirmed(said)

    def cancel(self, jobs: Iterable[JobId]) -> bool:
        """Cancel the jobs, and return whether the queue was reached. Some may have ended."""
        runs = [_run([self.cancelling, *where, *numbers]) for where, numbers in _by_cluster(jobs)]
        return not any(done.returncode and _BUSY.search(done.stderr) for done in runs)

    def gone(self, jobs: Iterable[JobId]) -> set[JobId]:
        """The jobs that are known to have ended: none, if the queue does not answer."""
        found = set()
        for where, numbers in _by_cluster(jobs):
            asked = self.lists_by_number.join(numbers).split() if self.lists_by_number else []
            done = _run([self.listing[0], *where, *self.listing[1:], *asked])
            if done.returncode and not re.search(self.unknown, done.stderr + done.stdout):
                continue
            lines = (line for line in done.stdout.splitlines() if not re.search(self.ended, line))
            live = set(map(_leading_digits, lines))
            found |= {JobId(x, *where[1:]) for x in numbers if _leading_digits(x) not in live}
        return found


QUEUES = {
    "slurm": Queue(
        ("sbatch", "--parsable"),
        r"(Submitted batch job )?(?P<number>\d+)((;| on cluster )(?P<cluster>[\w.-]+))?",
        "scancel",
        ("squeue", "--noheader", "--format=%i %T", "--jobs"),
        ended=r" (COMPLET|CANCELLED|FAILED|TIMEOUT|PREEMPTED|NODE_FAIL|OUT_OF_MEMORY|DEADLINE)",
        unknown="Invalid job id",
        lists_by_number=",",
        naming=r"(?m)^#SBATCH +(?:-J *|--job-name[= ])[\"']?([\w.-]+)",
        finding=("squeue", "--noheader", "--format=%i", "--states=all", "--name"),
    ),
    "pbs": Queue(
        ("qsub",),
        r"(?P<number>\d+(\.[A-Za-z][\w.-]*)?)",
        "qdel",
        ("qstat",),
        ended=r"\s[CF]\s+\S+\s*$",
        unknown="Unknown Job Id|Job has finished",
    ),
    "sge": Queue(
        ("qsub", "-terse"),
        r"(?P<number>\d+)",
        "qdel",
        ("qstat", "-u", "*"),
        ended=r"\sEqw\s",
        lists_by_number="",
    ),
    "lsf": Queue(
        ("bsub",),
        r"Job <(?P<number>\d+)> is submitted.*",
        "bkill",
        ("bjobs", "-noheader", "-o", "jobid stat"),
        ended=r"\s(DONE|EXIT)\b",
        unknown="is not found",
        reads_stdin=True,
    ),
    "htcondor": Queue(
        ("condor_submit", "-terse"),
        r"(?P<number>\d+\.\d+) - \d+\.\d+",
        "condor_rm",
        ("condor_q", "-af:j", "JobStatus", "-allusers"),
        ended=r"\s[345]\s*$",  # removed, completed, or held, as at its walltime
    ),
}


def _run(command: Sequence[str], stdin: str = "") -> "subprocess.CompletedProcess[str]":
    """Run a command in its own session, so that Ctrl-C cannot lose a submitted job's id."""
    try:
        return subprocess.run(
            command,
            input=stdin,
            env={name: x for name, x in os.environ.items() if not name.startswith(_FILTERS)},
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_ANSWER_SECONDS,
            start_new_session=os.name == "posix",
        )
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, "", f"{command[0]} timed out")
    except OSError as error:
        return subprocess.CompletedProcess(command, 1, "", f"{command[0]}: {error.strerror}")


def _by_cluster(jobs: Iterable[JobId]) -> Iterator[tuple[list[str], list[str]]]:
    """The options that name each cluster, and its jobs' numbers."""
    numbers = defaultdict(list)
    for job in jobs:
        numbers[job.cluster].append(job.number)
    return ((["-M", cluster] if cluster else [], own) for cluster, own in numbers.items())


def _leading_digits(text: str) -> str:
    return re.split(r"\D", text.strip())[0]


def _excerpt(text: str) -> str:
    return " ".join(text.split()).rstrip(".")[-500:]
