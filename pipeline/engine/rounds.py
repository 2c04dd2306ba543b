"""A round's batches as tasks, whose sums are bundled and stored on the workers.

A bundle is one task, or several whose results another task joins. Its sums are added in one fixed
tree either way, so that how it was split changes no bit.
"""

from collections.abc import Callable, Sequence

from ...data.archive.batches import Batches, Bundle, Record, split_into_bundles, write_bundle
from ...tasks.precision import Call, Parts
from ...tasks.records import Arrays
from ...tasks.schedule import Slot
from .progress import Progress
from .stages import StageInputs

Compute = Callable[[Slot], Arrays]  # it stores the batch's samples, and returns its sums


class Round:
    """Some batches of a stage, of which the archive may hold any."""

    def __init__(
        self,
        inputs: StageInputs,
        batches: Batches,
        slots: Sequence[Slot],
        what: str,
        progress: Progress,
    ) -> None:
        self._inputs, self._batches, self.slots = inputs, batches, slots
        bundles = split_into_bundles(range(slots[0].batch, slots[-1].batch + 1), batches.width)
        self._stored = dict(zip(bundles, batches.read(bundles), strict=True))
        self.missing = [bundle for bundle, sums in self._stored.items() if sums is None]
        if reused := len(slots) - sum(len(bundle.batches) for bundle in self.missing):
            progress.reuse(what, reused)

    def calls(self, compute: Compute, together: int = 1) -> list[Call]:
        """A call for each missing bundle. A task has up to `together` batches, a power of 2."""
        calls, inputs = [], self._inputs
        for bundle in self.missing:
            start = bundle.batches.start - self.slots[0].batch
            slots = self.slots[start : start + len(bundle.batches)]
            if len(slots) <= together:
                calls.append((_whole_bundle, inputs, compute, bundle, slots))
                continue
            parts = Parts(
                (_part_of_bundle, inputs, compute, bundle, slots[k : k + together])
                for k in range(0, len(slots), together)
            )
            calls.append((_joined_bundle, inputs, bundle, parts))
        return calls

    def sums(self, computed: Sequence[list[Arrays]]) -> list[Arrays]:
        """Every record's in order, given what the calls returned."""
        last, new = self.slots[-1], iter(computed)
        self._batches.grow(last.batch + 1, min(self._inputs.keep, last.end))
        return [sums for stored in self._stored.values() for sums in stored or next(new)]


def _whole_bundle(
    inputs: StageInputs, compute: Compute, bundle: Bundle, slots: Sequence[Slot]
) -> list[Arrays]:
    return _joined_bundle(inputs, bundle, [_part_of_bundle(inputs, compute, bundle, slots)])


def _part_of_bundle(
    inputs: StageInputs, compute: Compute, bundle: Bundle, slots: Sequence[Slot]
) -> list[Record]:
    records = [Record(x.start, x.draws, inputs.kept(x), compute(x)) for x in slots]
    return [_pool(records)] if bundle.pooled else records


def _joined_bundle(
    inputs: StageInputs, bundle: Bundle, parts: Sequence[list[Record]]
) -> list[Arrays]:
    records = [record for part in parts for record in part]
    records = [_pool(records)] if bundle.pooled else records
    write_bundle(inputs.stage, bundle, records)
    return [record.sums for record in records]


def _pool(records: Sequence[Record]) -> Record:
    if len(records) == 1:
        return records[0]
    half = 1 << ((len(records) - 1).bit_length() - 1)
    one, other = _pool(records[:half]), _pool(records[half:])
    sums: Arrays = {name: values + other.sums[name] for name, values in one.sums.items()}
    return Record(one.start, one.draws + other.draws, one.kept + other.kept, sums)
