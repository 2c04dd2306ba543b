"""Hand a whole run, its driver included, to a batch queue."""

from dataclasses import dataclass
from pathlib import Path

from ...cluster import scripts
from ...cluster.errors import ClusterError
from ...cluster.queues import QUEUES
from ...cluster.spec import ClusterSpec, names_file, read_spec
from ...data.archive import runs
from ...data.archive.store import Archive
from ...data.files.location import Location
from ...models.model import Model
from ..engine.progress import Progress
from ..job.job import Job
from ..workflows.allocate import checked_job
from ..workflows.archive_size import ArchiveSize, likely_methods
from ..workflows.books import CheckedBooks


@dataclass(frozen=True)
class Queued:
    """A job that has passed every check that needs no fit."""

    job: Job
    spec: ClusterSpec
    cluster: Path
    location: Location
    identity: dict[str, object]

    @staticmethod
    def of(job: Job, cluster: str, location: Location, progress: Progress) -> "Queued":
        """Check the job now, so that bad input does not wait in the queue to be refused."""
        if not names_file(cluster):
            raise ClusterError(f"submit needs a cluster file, not {cluster!r}. For that, use run.")
        spec = read_spec(cluster)
        many = None if job.portfolio.books is None else CheckedBooks.of(job)
        inputs = many.market.inputs if many else checked_job(job).inputs
        with location.errors_named():
            Archive.existing(location, inputs.identity)
        for name, reason in many.failed.items() if many else ():
            progress.say("warning", f"{name} will fail: {reason}")
        if many and inputs.scenarios is None:
            progress.say("space", many.size().notice(location))
        elif inputs.scenarios is None:
            stated = inputs.source if isinstance(inputs.source, Model) else None
            methods = likely_methods(job, stated, inputs.holdings)
            size = ArchiveSize.of(job, len(inputs.assets), inputs.holdings, methods)
            progress.say("space", size.notice(location))
        return Queued(job, spec, Path(cluster).expanduser().resolve(), location, inputs.identity)

    def scripts(self) -> dict[str, str]:
        """The job scripts of the driver and of a worker."""
        return scripts.preview_scripts(self.spec, self._arguments(1))

    def submit(self, progress: Progress) -> str:
        """Create the archive, so that it has a status, and return the driver's job id."""
        location = self.location
        QUEUES[self.spec.kind].check()
        self.scripts()  # a script that cannot be written fails before the archive exists
        with location.errors_named():
            if Archive.existing(location, self.identity) is None:
                Archive.create(location, self.identity)
            ticket, _ = runs.append(
                location, {"state": "queued"}, lambda text: progress.say("waiting", text)
            )
            try:
                job = scripts.submit_driver(self.spec, self._arguments(ticket), progress.say)
            except ClusterError as error:
                runs.amend(location, ticket, {"state": "failed", "reason": str(error)})
                raise
            runs.amend(
                location, ticket, {"job_id": job.number, "queue": [self.spec.kind, job.cluster]}
            )
        return job.number

    def _arguments(self, ticket: int) -> list[str]:
        assert self.job.file is not None
        out = str(self.location.path or self.location)
        job, cluster = str(self.job.file.absolute()), str(self.cluster)
        options = ["--cluster", cluster, "--out", out, "--ticket", str(ticket)]
        return ["-m", "riskalloc.pipeline", "run", job, *options]
