"""Plain draws that an earlier job stored, which serve any level and any holdings of its assets."""

from dataclasses import dataclass
from typing import Any

from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...models.arrays import Floats
from ...models.portfolio import Portfolio
from ...tasks.methods import METHODS
from ...tasks.methods.base import Method
from .schedule import Slot


@dataclass(frozen=True)
class Donor:
    """A stage's first `draws` samples. The borrower records it, so a resumed run keeps to it."""

    key: str
    draws: int

    @staticmethod
    def find(archive: Archive, portfolio: Portfolio, job: str) -> "Donor | None":
        """The one with the most draws. Those of the same job are independent, and so never are."""
        donors = []
        for name in archive.children("stages"):
            method = METHODS.get(name.removeprefix("stages/").partition("-")[0])
            if not (
                isinstance(method, Method) and method.replays and archive.has(f"{name}/batches")
            ):
                continue
            described, stage = archive.read(name), Stage(archive, name.removeprefix("stages/"))
            if "horizon" in described.attributes:
                continue
            if described.attributes["job"] != job and set(portfolio.assets) <= set(
                described["asset"].tolist()
            ):
                donors.append(Donor(stage.key, stage.stored_samples("loss")))
        return max((donor for donor in donors if donor.draws), key=lambda d: d.draws, default=None)

    def covers(self, slot: Slot) -> bool:
        """Whether it holds the whole batch."""
        return slot.start + slot.draws <= self.draws

    def losses(self, archive: Archive, portfolio: Portfolio, slot: Slot) -> Floats | None:
        """The batch's draws for this portfolio, unless they have since been lost."""
        stage = Stage(archive, self.key)
        if not archive.has(f"{stage.name}/batches") or not (
            stored := stage.read_samples(["loss"], slot.start, slot.draws)
        ):
            return None
        described: Any = archive.read(stage.name)
        places = {asset: place for place, asset in enumerate(described["asset"].tolist())}
        columns = [places[asset] for asset in portfolio.assets]
        return stored[0][:, columns] * (portfolio.exposures / described["exposure"][columns])
