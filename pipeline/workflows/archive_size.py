"""How much room a job's archive will need."""

import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from dask.utils import format_bytes

from ...data.archive.batches import record_count
from ...data.files.location import Location
from ...models.holdings import Holdings
from ...models.model import Model
from ...tasks.methods import methods_for
from ...tasks.methods.base import REPLICATES, Method
from ...tasks.methods.conditional import ConditionalDefaults, summed_vectors
from ...tasks.methods.mcmc.segments import TRACED_CHAINS
from ...tasks.methods.pool import pool_bytes
from ...tasks.methods.shortfall.chebyshev import nodes_for
from ...tasks.methods.smc.options import Options
from ...tasks.question import Question
from ...tasks.refits import FOLDS
from ...tasks.schedule import UNLIMITED
from ...tasks.simulate.sampler import base_size
from ...tasks.tally.quantiles import knot_count
from ..engine.solve import choose_methods
from ..engine.source import Source
from ..job.job import Job

_FILE, _FIXED = 2048, 300_000  # what a small file wastes, and a stage's metadata
_LOAN_TERMS = 80  # as many draws would take the room of a loan's terms, names and results
_EVENT_RUNGS, _ROUNDS_LISTED = 12, 64


@dataclass(frozen=True)
class ArchiveSize:
    """Bytes, if every allocation stops after its first round, and if each runs to its limit."""

    least: int
    most: int

    @staticmethod
    def of(
        job: Job, assets: int, book: Holdings, methods: Sequence[Method], books: int = 1
    ) -> "ArchiveSize":
        """For a model of `assets`, of which some are held. `methods` are by allocation."""
        held = len(book.positions if job.credit else book.net_exposures)
        kept = _LOAN_TERMS if job.credit else min(job.archive.keep_samples, 4 * base_size(held))
        model, shared = (
            8 * assets**2 * (1 + (job.data is not None)) + _FIXED,
            4 * held * kept + _FIXED,
        )
        keep = job.archive.keep_samples
        sizes = [
            _shortfall(question, method, held, keep if job.archive.model_fields_set else UNLIMITED)
            if question.shortfall
            else _allocation(question, method, held, keep)
            for question, method in zip(job.questions, methods, strict=True)
        ]
        refits = sum(question.refits for question in job.questions) * (job.data is not None)
        shared += refits * (8 * (FOLDS + 1) * held + _FILE)
        model += min(max((x.refits for x in job.questions), default=0) * 4 * assets**2, 8 * 10**7)
        drawn = (
            x.tails.size
            for x, own in zip(job.questions, methods, strict=True)
            if own.kind == "sampling"
        )
        shared += (
            pool_bytes(held, 1.0 if refits else 0.0) * any(drawn) * bool(keep and not job.credit)
        )
        return ArchiveSize(
            *(model + books * (shared + sum(x[end] for x in sizes)) for end in (0, 1))
        )

    def notice(self, location: Location) -> str:
        """With a warning if the disk has less."""
        text = f"this job needs about {format_bytes(self.least)}"
        if self.most > 1.5 * self.least:
            text += f", and up to {format_bytes(self.most)} if it runs to max_draws"
        if (free := free_space(location)) < self.most:
            text += f". Only {format_bytes(int(free))} is free: lower keep_samples or max_draws"
        return text


def free_space(location: Location) -> float:
    """The bytes that are free on its disk. Object storage has no limit."""
    folders = (location.path, *location.path.parents) if location.path else ()
    return next((shutil.disk_usage(x).free for x in folders if x.exists()), math.inf)


def likely_methods(job: Job, model: Model | None, holdings: Holdings) -> list[Method]:
    """Those that the questions will get, or before a fit, will probably get."""
    if model is not None:
        return [
            method for _, method in choose_methods(Source(model, None, {}), holdings, job.questions)
        ]
    known = (methods_for(shortfall=bool(q.shortfall), scenarios=False) for q in job.questions)
    return [
        own.get(q.method) or own.get("line") or own["mc"]
        for q, own in zip(job.questions, known, strict=True)
    ]


def _allocation(question: Question, method: Any, size: int, keep: int) -> tuple[int, int]:
    if method.kind != "sampling":
        return _FIXED, _FIXED
    name, levels, schedule = method.name, len(question.tails), method.schedule(question, size)
    cuts = max(len(s.levels) for s in question.statistics_for(list(question.asset_statistics)))
    vectors = levels * (1 + (name != "line")) + (question.kind != "var") + cuts * (5 + 4 * levels)
    if any(s.name == "var" for s in question.statistics_for(list(question.asset_statistics))):
        vectors += knot_count(size) * (1 + levels)
    if name == "smc":
        vectors += 2 * (len(Options.of(question).tails) or _EVENT_RUNGS)
    vectors *= REPLICATES
    if isinstance(method, ConditionalDefaults):
        vectors, keep = summed_vectors(question, size), 0
    batch = 8 * (size + 2) * vectors + _FILE // method.bundle
    if layout := schedule.layout:
        batch += 8 * (size + 1) * (layout.chains + TRACED_CHAINS * layout.traced) + 3 * _FILE
    keep = 0 if layout else -(-min(keep, schedule.limit) // schedule.base) * schedule.base
    rounds = list(islice(schedule.rounds(), _ROUNDS_LISTED))
    counts, last = [len(slots) for slots in rounds], rounds[-1][-1] if rounds else None
    if last and len(rounds) == _ROUNDS_LISTED:  # by then the batches have stopped growing
        counts.append((schedule.limit - last.end) // last.draws)
    fixed = _FIXED + (4 * size + 8) * keep + 16 * size**2 * (name in ("mh", "hmc"))
    batches = sum(counts if schedule.exact else counts[:1]), sum(counts)
    least, most = (fixed + batch * record_count(count, method.bundle) for count in batches)
    return least, most


def _shortfall(question: Question, method: Method, size: int, keep: int) -> tuple[int, int]:
    nodes = nodes_for(question, size) * (method.name == "chebyshev")
    fixed = _FIXED + size**2 * nodes**2 * (4 if size <= 64 else 2)
    most = min(method.most_draws(question, size), keep) * (method.name != "fourier")
    least = most if question.precision.draws else min(8 * base_size(size), most)
    return fixed + 4 * (size + 2) * least, fixed + 8 * (size + 1) * most
