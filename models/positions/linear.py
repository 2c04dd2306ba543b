"""Fixed amounts."""

from dataclasses import dataclass

from ..arrays import Floats
from .base import Position


@dataclass(frozen=True)
class Linear(Position):
    """A fixed amount of the asset, or the notional amount of a future or forward."""

    kind, size_key = "linear", "exposure"
    linear = True

    exposure: float

    def __post_init__(self) -> None:
        self._check("exposure")

    def loss(self, asset_loss: Floats) -> Floats:
        return self.exposure * asset_loss

    @property
    def deltas(self) -> tuple[float]:
        return (self.exposure,)

    @property
    def value(self) -> float:
        return self.exposure


class Cash(Linear):
    """Money in the base currency. Money in another is a linear position in that currency."""

    kind, riskless = "cash", True

    @property
    def sensitivities(self) -> dict[str, float]:
        return {}

    def loss(self, asset_loss: Floats) -> Floats:
        return 0 * asset_loss
