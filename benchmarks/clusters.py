"""What the scheduler and the archive cost."""

import pickle
import time
from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import Any

from riskalloc.cluster.graph import Graph
from riskalloc.data.archive.stages import Stage
from riskalloc.data.archive.store import Archive
from riskalloc.data.files.location import Location
from riskalloc.pipeline import allocate
from riskalloc.pipeline.engine import worker
from riskalloc.pipeline.engine.stages import StageInputs
from riskalloc.tasks.methods.line.method import LineSampling
from riskalloc.tasks.schedule import Slot

from .harness import Finding, Panel, cpu_seconds, in_turns, processes

_LONG_RUN, _LINE = 5_000_000, LineSampling()
_SPENT: list[tuple[str, float]] = []  # on a worker: each numerical step, and its seconds


def _time_the_numerics() -> None:
    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments)
            _SPENT.append((function.__name__, time.perf_counter() - start))
            return result

        return call

    for owner, name in (
        (type(_LINE), "compute"),
        (type(_LINE), "calibrate"),
        (worker, "presample"),
    ):
        setattr(owner, name, timed(getattr(owner, name)))


def _spent() -> list[tuple[str, float]]:
    spent, _SPENT[:] = _SPENT[:], []
    return spent


def overhead(panel: Panel) -> Iterator[Finding]:
    with processes(1) as client:

        def measure(draws: int) -> tuple[float, float, list[tuple[str, float]]]:
            where = {"cluster": client, "out": panel.folder / f"overhead-{draws}.zarr"}
            run = partial(allocate, panel.model, measure="var", level=0.999, draws=draws, **where)
            start = time.perf_counter()
            driving = cpu_seconds(run)
            return time.perf_counter() - start, driving, *client.run(_spent).values()

        client.run(_time_the_numerics)
        measure(20_000)  # the worker's imports are not part of the run
        (wall, driving, spent), (again, _, respent) = measure(_LONG_RUN), measure(_LONG_RUN)
    busy = sum(seconds for _, seconds in spent)
    batches = [seconds for name, seconds in spent if name == "compute"]
    detail = f"{wall - busy:.1f} s of {wall:.1f} s, for {len(batches)} batches"
    detail += f", with {1e3 * driving / len(batches):.1f} ms of the driver for each"
    yield Finding("share of a run outside the numerics", 1 - busy / wall, 0.15, detail, True)
    detail = f"{len(respent)} batches computed, in {again:.2f} s"
    yield Finding("sampling in a repeat of that run", len(respent) / len(spent), 0, detail, True)


def graph(panel: Panel) -> Iterator[Finding]:
    stage = Stage(Archive(Location.of(panel.folder / "graph.zarr")), "line")
    shared = StageInputs(stage, "portfolio", 0, 10_000), _LINE, None, None, {}

    def built(count: int) -> Graph:
        graph = Graph()
        for batch in range(count):
            graph.add(worker.sample_batch, *shared, Slot(batch, 1000 * batch, 1000))
        return graph

    few, many = in_turns(*(partial(cpu_seconds, partial(built, n)) for n in (1000, 10_000)))
    size = len(pickle.dumps(built(10_000).tasks))
    detail = f"{1e3 * many:.0f} ms and {size / 1e6:.1f} MB for 10,000 batches"
    yield Finding(
        "time for a task, in a graph ten times as large", many / few / 10, 1.5, detail, True
    )
