"""Refuse a job that the machine cannot finish, before any of it is done.

The estimates are on the low side, so that a job which is refused would truly have failed.
"""

import os

from dask.utils import format_bytes, format_time

from ...cluster.executors import resolve_cluster
from ...data.archive.schema import MODEL
from ...models.errors import InputError
from ...models.model import Model
from ..engine.workspace import RunOptions
from ..job.job import Job
from .archive_size import ArchiveSize, free_space, likely_methods
from .inputs import Inputs

_MATRICES = 10  # of assets by assets, that the copula's fit holds at once
_FIT_SECONDS = 3e-10  # for each asset cubed
_DRAW_SECONDS = 1e-8  # for each asset in each draw
_REFIT_SECONDS = 1e-3  # for each asset
_HOURS, _DEFAULT_HOURS = "RISKALLOC_MAX_HOURS", 24.0
_CLUSTER_CORES = 1000
_WORTH_SAYING = 300  # seconds


def check_demands(job: Job, inputs: Inputs, options: RunOptions, *, allocating: bool) -> None:
    """Refuse a job that needs too much memory, time or disk, and say how long a long one takes."""
    if inputs.scenarios:
        return
    assets, held, out = len(inputs.assets), len(inputs.holdings.net_exposures), options.out
    begun = out is not None and out.path is not None and (out.path / MODEL.path).exists()
    fitted = assets * (not isinstance(inputs.source, Model) and not begun and not inputs.earlier)
    fewer = "Leave the assets that are not held out of the data."
    if fitted > 1000 and (needed := 8 * _MATRICES * fitted**2) > (memory := _memory()):
        raise InputError(
            f"fitting {assets:,} assets needs about {format_bytes(needed)} of memory, and this "
            f"machine has {format_bytes(memory)}. {fewer}"
        )
    draws = sum(question.precision.draws or 0 for question in job.questions) * allocating
    local = resolve_cluster(options.cluster) in ("threads", "processes")
    cores = (options.workers or os.cpu_count() or 1) if local else _CLUSTER_CORES
    fitting, drawing = _FIT_SECONDS * fitted**3, _DRAW_SECONDS * (held + 2) * draws / cores
    refits = max((question.refits for question in job.questions), default=0)
    refits *= allocating and not isinstance(inputs.source, Model)
    refitting = refits * (_FIT_SECONDS * assets**3 + _REFIT_SECONDS * (assets + 20)) / cores
    _, work, remedy = max(
        (fitting, f"fitting {assets:,} assets", fewer),
        (drawing, f"making {draws:,} draws", "Lower `draws`, or set `tolerance` instead."),
        (refitting, f"making {refits:,} refits", "Lower `refits`, or use a cluster."),
    )
    if (seconds := fitting + drawing + refitting) > _WORTH_SAYING:
        takes = f"{work} would take at least {format_time(seconds)}"
        if seconds > 3600 * _most_hours():
            raise InputError(f"{takes}. {remedy} To go ahead, set {_HOURS} higher.")
        options.progress.say("time", takes)
    if out is not None and allocating and not begun:
        size = ArchiveSize.of(
            job, assets, inputs.holdings, likely_methods(job, None, inputs.holdings)
        )
        if size.least > 2 * (free := free_space(out)):
            raise InputError(
                f"{out}: this job needs about {format_bytes(size.least)}, and the disk has "
                f"{format_bytes(int(free))} free. Make room, or lower keep_samples or draws."
            )


def _memory() -> int:
    from distributed.system import memory_limit  # slow to import, but it knows containers' limits

    return memory_limit()


def _most_hours() -> float:
    try:
        return float(os.environ.get(_HOURS, _DEFAULT_HOURS))
    except ValueError:
        raise InputError(f"{_HOURS} must be a number of hours, or inf.") from None
