"""What a finished run's archive lends to the solve of a new question."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ...data.archive import pools
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...tasks.methods.pool import Pool
from ...tasks.records import Arrays
from ...tasks.simulate.tables import LossTable


@dataclass(frozen=True)
class Lent:
    """An archive, and the stages of its allocations. Each is read only if it is needed."""

    archive: Archive
    pool_stages: Sequence[Stage]
    sampled_stages: Sequence[Stage]
    _pools: dict[str, Pool] = field(default_factory=dict, compare=False, repr=False)

    def pool(self, stage: Stage) -> Pool:
        """The draws of one of `pool_stages`."""
        if stage.key not in self._pools:
            self._pools[stage.key] = Pool(*pools.read_pool(stage))
        return self._pools[stage.key]

    def table(self, assets: Sequence[str]) -> LossTable | None:
        """The table of a unit of each of these factors, if a pool was drawn from one."""
        found = (pools.read_table(stage, assets) for stage in self.pool_stages)
        return next((LossTable.from_arrays(arrays) for arrays in found if arrays), None)

    def plan(self, purpose: str) -> Arrays | None:
        """The plan of a stage with that digest of its method, question and portfolio."""
        stage = self._by_purpose.get(purpose)
        return stage.read_plan() if stage and stage.has_plan() else None

    @cached_property
    def _by_purpose(self) -> dict[str, Stage]:
        described = (x for x in self.sampled_stages if self.archive.has(x.name))
        return {self.archive.read(x.name).attrs.get("purpose", ""): x for x in described}
