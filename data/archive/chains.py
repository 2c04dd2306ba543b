"""A stage's chains: the states that they continue from, and traces that ArviZ can read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.arrays import Floats
from .arrays import Array, read_chunks
from .groups import create_group, open_group, put_nodes
from .stages import Stage

STATE = "chains/state"
TRACE_GROUPS = ("posterior", "sample_stats")


@dataclass(frozen=True)
class ChainStore:
    """A stage's chains. A task writes its chunks of a segment before the record of its batch."""

    stage: Stage
    tasks: int
    chains: int  # of each task
    traced_chains: int  # of each task
    traced_steps: int  # of each segment
    assets: int
    statistics: tuple[str, ...]

    def create(self) -> None:
        """Lay the groups out, unless they are there already."""
        location, stage = self.stage.archive.location, self.stage.name
        if self.stage.archive.has(f"{stage}/chains"):
            return
        arrays, numbers = self._arrays(0), np.arange(self.tasks * self.traced_chains)
        labels = Array.whole(("chain",), numbers.shape, "int64")
        for group in (*TRACE_GROUPS, "chains"):
            named = {key.partition("/")[2]: x for key, x in arrays.items() if key.startswith(group)}
            chunks = {}
            if group in TRACE_GROUPS:
                named = {"chain": labels, **named}
                chunks = {labels.key(f"{stage}/{group}/chain"): labels.encode(numbers)}
            create_group(location, f"{stage}/{group}", named, {}, chunks)

    def grow(self, segments: int) -> None:
        """Lengthen the arrays for other readers. Only the driver does this."""
        location, stage = self.stage.archive.location, self.stage.name
        lasting = self.stage.archive.lasting
        if lasting and open_group(location, f"{stage}/chains")[0]["state"].shape[0] < segments:
            nodes = {f"{stage}/{name}": x.node() for name, x in self._arrays(segments).items()}
            state = {f"{stage}/{STATE}": nodes.pop(f"{stage}/{STATE}")}
            put_nodes(location, nodes)
            put_nodes(location, state)

    def write(self, batch: int, state: Floats, traces: Mapping[str, Floats]) -> None:
        """Store a batch's traces, and the state at which its chains stopped."""
        segment, task = divmod(batch, self.tasks)
        chunks = {}
        for name, values in {STATE: state, **traces}.items():
            array, key = self._chunk(name, segment, task)
            chunks[key] = array.encode(np.broadcast_to(values, array.chunks))
        self.stage.archive.location.put_all(chunks)

    def state_before(self, batch: int) -> Floats | None:
        """The state from which a batch's chains continue, or None in their first segment."""
        segment, task = divmod(batch, self.tasks)
        if not segment:
            return None
        chunk = self._chunk(STATE, segment - 1, task)
        return read_chunks(self.stage.archive.location, [chunk])[0][0, 0]

    def traces(self, batches: int, segments: int) -> dict[str, Floats]:
        """The traces of the last `segments` segments of a run of this many batches."""
        location, end, found = self.stage.archive.location, batches // self.tasks, {}
        for name in (name for name in self._arrays(0) if name != STATE):
            parts = [
                read_chunks(location, [self._chunk(name, segment, k) for k in range(self.tasks)])
                for segment in range(max(end - segments, 0), end)
            ]
            found[name] = np.concatenate([np.concatenate(part) for part in parts], axis=1)
        return found

    def _chunk(self, name: str, segment: int, task: int) -> tuple[Array, str]:
        array, index = self._arrays(0)[name], (segment, task) if name == STATE else (task, segment)
        return array, array.key(f"{self.stage.name}/{name}", *index)

    def _arrays(self, segments: int) -> dict[str, Array]:
        shape = self.tasks * self.traced_chains, segments * self.traced_steps
        chunk, state = (self.traced_chains, self.traced_steps), (self.chains, self.assets + 1)
        traced = Array(("chain", "draw"), shape, chunk)
        return {
            "posterior/loss": Array(
                ("chain", "draw", "asset"), (*shape, self.assets), (*chunk, self.assets)
            ),
            **{f"sample_stats/{name}": traced for name in self.statistics},
            STATE: Array(
                ("segment", "task", "member", "coordinate"),
                (segments, self.tasks, *state),
                (1, 1, *state),
            ),
        }


def stored_traces(stage: Stage, batches: int) -> dict[str, Any] | None:
    """A stage's latest traces by variable, and its assets. None if it has no chains."""
    if not stage.key or not stage.archive.has(f"{stage.name}/chains"):
        return None
    states, posterior, others = (
        open_group(stage.archive.location, f"{stage.name}/{group}")[0]
        for group in ("chains", *TRACE_GROUPS)
    )
    (_, tasks, chains, _), (rows, steps, assets) = states["state"].shape, posterior["loss"].chunks
    statistics = tuple(name for name in others if name != "chain")
    store = ChainStore(stage, tasks, chains, rows, steps, assets, statistics)
    traces = {name.partition("/")[2]: x for name, x in store.traces(batches, 8).items()}
    return traces | {"asset": stage.read_holdings()[0]}
