"""Many workers, simulated: the driver and scheduler are real, and the numerical steps sleep.

A run on one real worker times each step, and records a result for the sleepers to give back.
"""

import importlib
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from distributed import Client

from riskalloc.data import demo_portfolio
from riskalloc.pipeline import allocate, backtest

from .harness import Finding, Panel, processes

_TARGETS, _PROCESSES, _WINDOW = {64: 0.85, 1000: 0.70}, 8, 1000
_STEPS = {
    "sample_batch": "riskalloc.pipeline.engine.worker",
    "fit_window": "riskalloc.pipeline.workflows.forecasts",
    "forecast_stretch": "riskalloc.pipeline.workflows.forecasts",
    "_refit": "riskalloc.pipeline.workflows.refits",
}


class Step(NamedTuple):
    """One call on a worker. Its size is a batch's draws, or else 1."""

    name: str
    size: int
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


_CALLS: list[Step] = []  # on a worker
_RESULTS: dict[str, tuple[int, Any]] = {}


def allocation(panel: Panel) -> Iterator[Finding]:
    def prepare(draws: int, **where: Any) -> Callable[[], Any]:
        return partial(allocate, panel.model, measure="var", level=0.999, draws=draws, **where)

    sizes = {1: 3 * 10**6, 64: 3 * 10**8, 1000: 5 * 10**9}
    return _simulated(panel, Work("an allocation", "draws", sizes, prepare))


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

    return _simulated(panel, Work("a backtest", "days", {1: 16, 64: 2500, 1000: 5000}, prepare))


def refits(panel: Panel) -> Iterator[Finding]:
    def prepare(count: int, **where: Any) -> Callable[[], Any]:
        run = partial(allocate, panel.file, **where)
        run(refits=2, cluster="threads")  # the fit and the allocation are not timed
        return partial(run, refits=2 + count)

    return _simulated(panel, Work("refits", "refits", {1: 32, 64: 4000, 1000: 30_000}, prepare))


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
            client.run(_instrument, None, None)
            timed(client, work.sizes[1] // 8)  # the workers' imports are not part of the run
            real[count] = timed(client, work.sizes[1])
            (results, *_) = client.run(lambda: _RESULTS).values()
    for name in results:
        own = [step for step in real[1].steps if step.name == name]
        pace[name] = sum(x.end - x.start for x in own) / sum(x.size for x in own)
    for slots in (1, 2, *_TARGETS):
        with processes(count := min(slots, _PROCESSES), slots // count) as client:
            client.run(_instrument, pace, results)
            timed(client, work.sizes[1] // 8)
            found = timed(client, size := work.sizes.get(slots, work.sizes[1]))
        if slots in real:
            detail = f"{found.wall:.1f} s against {real[slots].wall:.1f} s"
            name = f"{work.name}, simulated over real, {slots} at a time"
            yield Finding(name, found.wall / real[slots].wall, None, detail)
            continue
        span = max(x.end for x in found.steps) - min(x.start for x in found.steps)
        tasks = len(found.steps) / len(results)
        detail = (
            f"{size:,} {work.unit} in {found.wall:.0f} s; {found.busy / slots / span:.0%} from the "
            f"first task to the last; {1e3 * found.driving / tasks:.2f} ms of the driver for each "
            f"of {tasks:,.0f}"
        )
        name = f"simulated efficiency of {work.name}, {slots:,} slots"
        yield Finding(name, found.busy / slots / found.wall, _TARGETS[slots], detail)


def _instrument(pace: dict[str, float] | None, results: Any) -> None:
    """On a worker. With `pace`, the seconds for a unit of each step's size, the steps sleep."""
    _RESULTS.update(results or {})
    for name, path in _STEPS.items():
        module = importlib.import_module(path)
        if pace is None:
            setattr(module, name, partial(_recorded, name, getattr(module, name)))
        elif name in pace:
            setattr(module, name, partial(_slept, name, pace[name]))


def _recorded(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    start, size, result = time.time(), _size(name, arguments), function(*arguments)
    _CALLS.append(Step(name, size, start, time.time()))
    stored = name == "forecast_stretch"
    kept = arguments[0].read(arguments[3].group) if stored else result
    _RESULTS[name] = size, None if name == "fit_window" else kept
    return result


def _slept(name: str, pace: float, *arguments: Any) -> Any:
    start, size, (recorded, result) = time.time(), _size(name, arguments), _RESULTS[name]
    if name == "sample_batch":
        result = {key: values * (size / recorded) for key, values in result.items()}
    elif name == "forecast_stretch":
        result = arguments[0].write(arguments[3].group, result)
    time.sleep(max(start + pace * size - time.time(), 0))
    _CALLS.append(Step(name, size, start, start + pace * size))  # oversleeping is lost time
    return result


def _size(name: str, arguments: tuple[Any, ...]) -> int:
    return arguments[-1].draws if name == "sample_batch" else 1


def _drained() -> list[Step]:
    calls, _CALLS[:] = _CALLS[:], []
    return calls
