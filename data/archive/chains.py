"""A stage's chains: the states that they continue from, and traces that ArviZ can read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.arrays import Floats
from .groups import complete, create_array, damaged, read_values, write_variables
from .stages import Stage, writable

_STATE = "chains/state"
_TRACE_GROUPS = ("posterior", "sample_stats")


@dataclass(frozen=True)
class ChainStore:
    """Each task writes its own chunks for each segment, before the record of its batch."""

    stage: Stage
    tasks: int
    traced_chains: int  # of each task
    traced_steps: int  # of each segment

    def create(self, chains: int, assets: int, statistics: Sequence[str]) -> None:
        """Lay the groups out, unless they are there already."""
        archive = self.stage.archive
        if archive.has(f"{self.stage.name}/chains"):
            return
        stage = archive.root(write=True).require_group(self.stage.name)
        rows, chunk = (self.tasks * self.traced_chains, 0), (self.traced_chains, self.traced_steps)
        posterior, others = (stage.create_group(name, overwrite=True) for name in _TRACE_GROUPS)
        create_array(
            posterior,
            "loss",
            ("chain", "draw", "asset"),
            (*rows, assets),
            (*chunk, assets),
            "float64",
        )
        for name in statistics:
            create_array(others, name, ("chain", "draw"), rows, chunk, "float64")
        for group in (posterior, others):
            write_variables(group, {"chain": (("chain",), np.arange(rows[0]))})
            complete(group, ["chain", *(["loss"] if group is posterior else statistics)])
        group, state = stage.create_group("chains", overwrite=True), (chains, assets + 1)
        dimensions = ("segment", "task", "member", "coordinate")
        create_array(group, "state", dimensions, (0, self.tasks, *state), (1, 1, *state), "float64")
        complete(group, ["state"])

    def grow(self, segments: int) -> None:
        """Make room. Only the driver does this, between rounds."""
        stage: Any = self.stage.archive.root(write=True)[self.stage.name]
        state, draws = stage[_STATE], segments * self.traced_steps
        if state.shape[0] >= segments:
            return
        for group in (stage[name] for name in _TRACE_GROUPS):
            for name in group.attrs["variables"]:
                if name != "chain":
                    array = group[name]
                    axes = zip(array.metadata.dimension_names, array.shape, strict=True)
                    array.resize(
                        tuple(draws if axis == "draw" else length for axis, length in axes)
                    )
        state.resize((segments, *state.shape[1:]))

    def write(self, batch: int, state: Floats, traces: Mapping[str, Floats]) -> None:
        """Store what a batch leaves behind."""
        segment, task = divmod(batch, self.tasks)
        writable(self.stage, _STATE, segment + 1)[segment, task] = state
        chains = slice(task * self.traced_chains, (task + 1) * self.traced_chains)
        draws = slice(segment * self.traced_steps, (segment + 1) * self.traced_steps)
        for name, values in traces.items():
            writable(self.stage, name, draws.stop, axis=1)[chains, draws] = values

    def state_before(self, batch: int) -> Floats | None:
        """Where the batch's chains stopped, or None if it is their first."""
        segment, task = divmod(batch, self.tasks)
        return self._read(_STATE, (segment - 1, task)) if segment else None

    def traces(self, statistics: Sequence[str], batches: int, segments: int) -> dict[str, Floats]:
        """Those of the last few segments of a run of that many batches."""
        end = batches // self.tasks
        draws = slice(max(end - segments, 0) * self.traced_steps, end * self.traced_steps)
        names = ("posterior/loss", *(f"sample_stats/{name}" for name in statistics))
        return {name: self._read(name, (slice(None), draws)) for name in names}

    def _read(self, name: str, selection: Any) -> Floats:
        root = self.stage.archive.root()
        try:
            array = root[f"{self.stage.name}/{name}"]
        except (KeyError, ValueError):
            raise damaged(root, f"/{self.stage.name}/{name} is missing") from None
        values = read_values(array, selection)
        if np.isnan(values).any():
            raise damaged(array, "a chunk is missing")
        return values


def stored_traces(stage: Stage, batches: int) -> dict[str, Any] | None:
    """The assets, and each variable in the last segments of that many batches, for chains."""
    if not stage.key or not stage.archive.has(f"{stage.name}/chains"):
        return None
    group: Any = stage.archive.root()[stage.name]
    store = ChainStore(stage, group[_STATE].shape[1], *group["posterior/loss"].chunks[:2])
    statistics = [name for name in group["sample_stats"].attrs["variables"] if name != "chain"]
    traces = {name.partition("/")[2]: x for name, x in store.traces(statistics, batches, 8).items()}
    return traces | {"asset": stage.archive.read(stage.name)["asset"].values.tolist()}
