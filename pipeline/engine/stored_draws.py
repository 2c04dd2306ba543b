"""Plain draws that an earlier job stored, which serve any level and any holdings of its assets."""

from dataclasses import dataclass

from ...data.archive.batches import Batches
from ...data.archive.samples import read_samples
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...models.arrays import Floats
from ...models.portfolio import Portfolio
from ...tasks.methods import METHODS
from ...tasks.schedule import Slot


@dataclass(frozen=True)
class StoredDraws:
    """A stage's first `draws` samples. The stage that uses them records it, for a resumed run."""

    key: str
    draws: int

    @staticmethod
    def find(user: Stage, portfolio: Portfolio, job: str) -> "StoredDraws | None":
        """The most that there are. The stages of one job are independent, and so share none."""
        archive, found = user.archive, []
        if archive.lasting and archive.has(user.name):
            recorded = archive.read(user.name).attrs.get("donor")
            return StoredDraws(**recorded) if recorded else None
        plain = {method.name for method in METHODS if getattr(method, "replays", False)}
        for name in archive.children("stages"):
            stage = Stage(archive, name.removeprefix("stages/"))
            if stage.key.partition("-")[0] in plain:
                described = archive.read(name)
                fits = set(portfolio.assets) <= set(described["asset"].values)
                if (
                    fits
                    and described.attrs["job"] != job
                    and not {"horizon", "positions"} & described.attrs.keys()
                ):
                    found.append(StoredDraws(stage.key, Batches(stage).stored_samples()))
        return max((x for x in found if x.draws), key=lambda x: x.draws, default=None)

    def covers(self, slot: Slot) -> bool:
        """Whether the stored draws include the whole batch."""
        return slot.end <= self.draws

    def losses(self, archive: Archive, portfolio: Portfolio, slot: Slot) -> Floats | None:
        """The batch's draws for this portfolio, unless they have since been lost."""
        stage = Stage(archive, self.key)
        if not (stored := read_samples(stage, ["loss"], slot.start, slot.draws)):
            return None
        assets, exposures, *_ = stage.read_holdings()
        places = {asset: place for place, asset in enumerate(assets)}
        columns = [places[asset] for asset in portfolio.assets]
        return stored[0][:, columns] * (portfolio.exposures / exposures[columns])
