"""Many workers, simulated: the driver and scheduler are real, and the numerical steps sleep.

A run on one real worker times each step, and records a result for the sleepers to give back.
"""

import importlib
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from distributed import Client

from riskalloc.data import demo_portfolio
from riskalloc.data.archive.batches import Record
from riskalloc.pipeline import allocate, backtest

from .harness import Finding, Panel, processes

_TARGETS, _PROCESSES, _WINDOW = {64: 0.85, 1000: 0.70}, 8, 1000
_BATCHES = "_part_of_bundle"


class Step(NamedTuple):
    """One call on a worker. Its size is its batches' draws, or else 1."""

    name: str
    size: int
    count: int  # of batches, days or refits
    start: float
    end: float


class Timing(NamedTuple):
    """A whole call: its seconds, the CPU seconds of the driver and scheduler, and its steps."""

    wall: float
    driving: float
    steps: list[Step]

    @property
    def busy(self) -> float:
        return sum(step.end - step.start for step in self.steps)


@dataclass(frozen=True)
class Work:
    """`prepare(size, **where)` gives the call to time. Sizes are by slots, with 1 for real runs."""

    name: str
    unit: str
    sizes: dict[int, int]
    prepare: Callable[..., Callable[[], Any]]
    module: str  # under riskalloc.pipeline
    steps: tuple[str, ...]  # its functions


_CALLS: list[Step] = []  # on a worker
_RESULTS: dict[str, Any] = {}


def allocation(panel: Panel) -> Iterator[Finding]:
    def prepare(draws: int, **where: Any) -> Callable[[], Any]:
        return partial(allocate, panel.model, measure="var", level=0.999, draws=draws, **where)

    sizes = {1: 2 * 10**6, 64: 3 * 10**8, 1000: 5 * 10**9}
    return _simulated(
        panel, Work("an allocation", "draws", sizes, prepare, "engine.rounds", (_BATCHES,))
    )


def daily_refits(panel: Panel) -> Iterator[Finding]:
    prices = demo_portfolio(500, _WINDOW + 5001)[0]

    def prepare(days: int, **where: Any) -> Callable[[], Any]:
        job = {
            "data": {"prices": prices[: _WINDOW + days + 1]},
            "fit": {"model": "dynamic"},
            "backtest": {"window": _WINDOW, "refit_every": 1},
            "allocate": {"es": {"measure": "es", "level": 0.975}},
        }
        return partial(backtest, job, **where)

    sizes, steps = (
        {1: 8, 64: 2500, 1000: 5000},
        ("synchronisations", "fit_window", "forecast_block"),
    )
    return _simulated(
        panel, Work("a backtest", "days", sizes, prepare, "workflows.forecasts", steps)
    )


def refits(panel: Panel) -> Iterator[Finding]:
    def prepare(count: int, **where: Any) -> Callable[[], Any]:
        run = partial(allocate, panel.file, fit={"model": "static"}, **where)
        run(refits=2, cluster="threads")  # the fit and the allocation are not timed
        return partial(run, refits=2 + count)

    sizes = {1: 16, 64: 4000, 1000: 20_000}
    return _simulated(
        panel, Work("refits", "refits", sizes, prepare, "workflows.refits", ("_refit",))
    )


def _simulated(panel: Panel, work: Work) -> Iterator[Finding]:
    def timed(client: Client, size: int) -> Timing:
        shutil.rmtree(out := panel.folder / "slots.zarr", ignore_errors=True)
        run = work.prepare(size, cluster=client, out=out)
        client.run(_drained)
        start, driving = time.perf_counter(), time.process_time()
        run()
        spent = time.perf_counter() - start, time.process_time() - driving
        return Timing(*spent, [step for own in client.run(_drained).values() for step in own])

    real, pace, results = {}, {}, {}
    for count in (2, 1):
        with processes(count) as client:
            client.run(_instrument, work.module, work.steps, {}, {})
            timed(client, work.sizes[1] // 8)  # the workers' imports are not part of the run
            real[count] = timed(client, work.sizes[1])
            (results, *_) = client.run(_results).values()
    for name in work.steps:
        own = [step for step in real[1].steps if step.name == name]
        pace[name] = sum(x.end - x.start for x in own) / sum(x.size for x in own)
    for slots in (1, 2, *_TARGETS):
        with processes(count := min(slots, _PROCESSES), slots // count) as client:
            client.run(_instrument, work.module, work.steps, pace, results)
            timed(client, work.sizes[1] // 8)
            found = timed(client, size := work.sizes.get(slots, work.sizes[1]))
        if slots in real:
            detail = f"{found.wall:.1f} s against {real[slots].wall:.1f} s"
            name = f"{work.name}, simulated over real, {slots} at a time"
            yield Finding(name, found.wall / real[slots].wall, None, detail)
            continue
        span = max(x.end for x in found.steps) - min(x.start for x in found.steps)
        tasks = sum(step.count for step in found.steps)
        detail = (
            f"{size:,} {work.unit} in {found.wall:.0f} s; {found.busy / slots / span:.0%} from the "
            f"first task to the last; {1e3 * found.driving / tasks:.2f} ms of the driver for each "
            f"of {tasks:,.0f}"
        )
        name = f"simulated efficiency of {work.name}, {slots:,} slots"
        yield Finding(name, found.busy / slots / found.wall, _TARGETS[slots], detail)


def _instrument(path: str, steps: tuple[str, ...], pace: dict[str, float], results: Any) -> None:
    """On a worker. With `pace`, the seconds for a unit of each step's size, the steps sleep."""
    module = importlib.import_module(f"riskalloc.pipeline.{path}")
    _RESULTS.update(results)
    for name in steps:
        real = getattr(module, name)
        stand_in = partial(_slept, name, pace[name]) if pace else partial(_recorded, name, real)
        setattr(module, name, partial(_either, name, real, stand_in))
    if _BATCHES in pace:  # a thousand workers' writes would take both cores
        module.write_bundle = lambda *_: None


def _either(name: str, real: Any, stand_in: Any, *arguments: Any) -> Any:
    return (real if _is_presample(name, arguments) else stand_in)(*arguments)


def _recorded(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    start, size, result = time.time(), _size(name, arguments), function(*arguments)
    _CALLS.append(Step(name, size, _count(name, arguments), start, time.time()))
    _RESULTS[name] = None if name == "fit_window" else result
    if name == "forecast_block":
        folder = arguments[0].location.path / arguments[3].group
        files = (file for file in folder.rglob("*") if file.is_file())
        _RESULTS[name] = result, {file.relative_to(folder): file.read_bytes() for file in files}
    return result


def _slept(name: str, pace: float, *arguments: Any) -> Any:
    start, size, result = time.time(), _size(name, arguments), _RESULTS[name]
    if name == _BATCHES:
        *_, bundle, slots = arguments
        draws = [size] if bundle.pooled else [slot.draws for slot in slots]
        (first, *_), start_at = result, slots[0].start
        result = [
            Record(start_at, n, 0, {key: x * (n / first.draws) for key, x in first.sums.items()})
            for n in draws
        ]
    elif name == "synchronisations":
        result = result[:1] * size
    elif name == "forecast_block":
        archive, group = arguments[0], arguments[3].group
        result, files = result
        _put_files(archive.location.path / group, files)
    time.sleep(max(start + pace * size - time.time(), 0))
    _CALLS.append(
        Step(name, size, _count(name, arguments), start, start + pace * size)
    )  # oversleeping is lost time
    return result


def _put_files(folder: Path, files: dict[Path, bytes]) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def _size(name: str, arguments: tuple[Any, ...]) -> int:
    if name == "synchronisations":
        return len(arguments[-1])
    return sum(slot.draws for slot in arguments[-1]) if name == _BATCHES else 1


def _count(name: str, arguments: tuple[Any, ...]) -> int:
    return len(arguments[-1]) if name == _BATCHES else int(name in ("forecast_block", "_refit"))


def _is_presample(name: str, arguments: tuple[Any, ...]) -> bool:
    return name == _BATCHES and arguments[0].stage.key.startswith("presample")


def _drained() -> list[Step]:
    calls, _CALLS[:] = _CALLS[:], []
    return calls


def _results() -> dict[str, Any]:
    return _RESULTS
