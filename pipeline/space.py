"""How much room a job's archive will need."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass

from dask.utils import format_bytes

from ..data.archive.location import Location
from ..tasks.draws.sampler import base_size
from ..tasks.methods import METHODS
from ..tasks.methods.base import REPLICATES, Method
from ..tasks.methods.chains.base import ChainMethod
from ..tasks.methods.chains.segments import TRACED_CHAINS
from ..tasks.methods.smc.method import SequentialMonteCarlo
from ..tasks.methods.smc.settings import Settings
from ..tasks.question import Question
from .job.allocation_table import AllocationTable
from .job.keys import Job
from .sampling.schedule import Schedule, chain_rounds
from .shortfall.chebyshev import nodes_for
from .shortfall.monte_carlo import default_max_draws

_FILE, _FIXED = 2048, 300_000  # what a small file wastes, and a stage's metadata
_EVENT_RUNGS = 12


@dataclass(frozen=True)
class Space:
    """Bytes, if every allocation stops after its first round, and if each runs to its limit."""

    least: int
    most: int

    @staticmethod
    def of(job: Job, assets: int, held: int, methods: Mapping[str, str]) -> "Space":
        """For a model of `assets`, of which some are held. `methods` are by allocation."""
        kept = min(job.archive.keep_samples, 4 * base_size(held))
        shared = 8 * assets**2 * (1 + (job.data is not None)) + 4 * held * kept + 2 * _FIXED
        sizes = [
            _allocation(job, table, methods[name], held) for name, table in job.allocate.items()
        ]
        return Space(*(shared + sum(size[end] for size in sizes) for end in (0, 1)))

    def notice(self, location: Location) -> str:
        """With a warning if the disk has less."""
        text = f"this job needs about {format_bytes(self.least)}"
        if self.most > 1.5 * self.least:
            text += f", and up to {format_bytes(self.most)} if it runs to max_draws"
        folder = (
            next((p for p in (location.path, *location.path.parents) if p.exists()), None)
            if location.path
            else None
        )
        if folder is not None and (free := shutil.disk_usage(folder).free) < self.most:
            text += f". Only {format_bytes(free)} is free: lower keep_samples or max_draws"
        return text


def _allocation(job: Job, table: AllocationTable, name: str, size: int) -> tuple[int, int]:
    if table.is_shortfall:
        return _shortfall(job, table, name, size)
    method = METHODS.get(name)
    if not isinstance(method, Method):
        return _FIXED, _FIXED
    limit = table.draws or table.max_draws or method.default_max_draws(size)
    exact = bool(table.draws)
    question = Question(table.risk_measure, options=table.options)
    levels = len(question.tails)
    cuts = max(len(s.levels) for s in table.statistics_for(list(table.statistics)))
    vectors = levels * (1 + (name != "line")) + (question.kind != "var") + cuts * (5 + 4 * levels)
    if isinstance(method, SequentialMonteCarlo):
        vectors += 2 * (len(Settings.of(question).tails) or _EVENT_RUNGS)
    batch, keep = 8 * REPLICATES * (size + 2) * vectors + 6 * _FILE, job.archive.keep_samples
    if isinstance(method, ChainMethod):
        layout, keep = method.layout(question, size, limit), 0
        rounds = chain_rounds(
            layout.tasks, layout.chains * max(layout.traced, 1), limit, exact=exact
        )
        batch += 8 * (size + 1) * (layout.chains + TRACED_CHAINS * layout.traced) + 3 * _FILE
    else:
        rounds = Schedule.of(method.first_batch(size), limit, exact=exact).rounds()
        keep = -(-min(keep, limit) // (base := min(method.first_batch(size), limit // 8))) * base
    counts = [len(slots) for slots in rounds]
    fixed = _FIXED + (4 * size + 8) * keep + 16 * size**2 * (name in ("mh", "hmc"))
    return fixed + batch * (sum(counts) if exact else sum(counts[:1])), fixed + batch * sum(counts)


def _shortfall(job: Job, table: AllocationTable, name: str, size: int) -> tuple[int, int]:
    nodes = nodes_for(table, size)
    fixed = _FIXED + (name == "chebyshev") * size**2 * nodes**2 * (4 if size <= 64 else 2)
    limit = table.draws or table.max_draws or default_max_draws(size)
    counts = (
        (table.draws or min(8 * base_size(size), limit), limit) if name != "fourier" else (0, 0)
    )
    keep = job.archive.shortfall_draws
    return fixed + 4 * (size + 2) * min(counts[0], keep), fixed + 8 * (size + 1) * min(
        counts[1], keep
    )
