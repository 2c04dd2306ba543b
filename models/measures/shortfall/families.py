"""The loss functions that a job can state (Armenti et al. 2016, examples 2.3 and section 4.2)."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from ...errors import InputError, name_list, suggestion
from ...families import checked_number, from_table
from .curves import Asymmetric, Curve, Growth, Hinge, OwnCurve, Quadratic
from .loss import Loss, OwnLoss

OWN = "<function>"  # stands in an archive for the user's function, which it cannot hold
_CURVES = ("linear", "quadratic", "exponential")


@dataclass(frozen=True)
class LossFamily(ABC):
    """A loss function for any number of assets."""

    family: ClassVar[str]

    @abstractmethod
    def for_assets(self, assets: Sequence[str]) -> Loss:
        """The loss function's terms for these assets."""

    def to_table(self) -> dict[str, Any]:
        """The loss as JSON data."""
        stated = {field.name: getattr(self, field.name) for field in fields(self)}
        return {"family": self.family} | {k: _plain(x) for k, x in stated.items() if x is not None}

    def _check_alpha(self, alpha: Any, most: float = 1) -> None:
        object.__setattr__(self, "alpha", checked_number("alpha", alpha))
        if not 0 <= alpha <= most:
            rule = "from 0 to 1, or the loss is not convex" if most == 1 else "0 or more"
            raise InputError(f"alpha must be {rule}, not {alpha:g}.")


@dataclass(frozen=True)
class QuadraticLoss(LossFamily):
    """ℓ(x) = Σx + ½Σ(x⁺)² + α Σ_{j<k} xⱼ⁺xₖ⁺: (C4) of Armenti et al. (2016)."""

    alpha: float = 1.0

    family = "quadratic"

    def __post_init__(self) -> None:
        self._check_alpha(self.alpha)

    def for_assets(self, assets: Sequence[str]) -> Loss:
        pair = Hinge() if self.alpha and len(assets) > 1 else None
        return Loss((Quadratic(),) * len(assets), 1.0, pair, self.alpha)


@dataclass(frozen=True)
class ExponentialLoss(LossFamily):
    """ℓ(x) = f(x)/f(0) − 1, where f(x) = ½Σe²ˣ + α Σ_{j<k} e^(xⱼ + xₖ)."""

    alpha: float = 1.0

    family = "exponential"

    def __post_init__(self) -> None:
        self._check_alpha(self.alpha, float("inf"))

    def for_assets(self, assets: Sequence[str]) -> Loss:
        size = len(assets)
        scale = size / 2 + self.alpha * size * (size - 1) / 2
        pair = Growth() if self.alpha and size > 1 else None
        return Loss((Growth(2),) * size, 0.5 / scale, pair, self.alpha / scale, constant=-1)


@dataclass(frozen=True)
class MixedLoss(LossFamily):
    """ℓ(x) = α h(Σx) + (1 − α) Σh(x): (C3) of Armenti et al. (2016). If α = 0, h may vary."""

    h: Any
    alpha: float
    beta: float | None = None

    family = "mixed"

    def __post_init__(self) -> None:
        self._check_alpha(self.alpha)
        if isinstance(self.h, Mapping) and self.alpha:
            raise InputError("an h for each asset needs alpha = 0, as the sum would have none.")
        stated = list(self.h.values()) if isinstance(self.h, Mapping) else [self.h]
        for h in stated:
            if not callable(h) and h not in (*_CURVES, OWN):
                raise InputError(f"h cannot be {h!r}. {suggestion(str(h), _CURVES)}")
        if ("linear" in stated) != (self.beta is not None):
            raise InputError(
                "h = 'linear', which is beta × x⁺, needs a 'beta', and no other h does."
            )
        if self.beta is not None and checked_number("beta", self.beta) <= 1:
            raise InputError(f"beta must be above 1, not {self.beta:g}.")

    def for_assets(self, assets: Sequence[str]) -> Loss:
        if not isinstance(self.h, Mapping):
            own = (self._curve(self.h),) * len(assets)
        elif lacking := [asset for asset in assets if asset not in self.h]:
            raise InputError(f"loss: h has no entry for {name_list(lacking)}. Add one for each.")
        else:
            curves = {id(h): self._curve(h) for h in self.h.values()}
            own = tuple(curves[id(self.h[asset])] for asset in assets)
        alpha = self.alpha if len(assets) > 1 else 0.0
        offsets = sum(isinstance(curve, Growth) for curve in own)  # h is eˣ − 1
        constant = -(1 - alpha) * offsets - alpha * bool(offsets)
        return Loss(own, 1 - alpha, None, 0.0, own[0] if alpha else None, alpha, None, constant)

    def _curve(self, h: Any) -> Curve:
        if h == "linear":
            return Hinge(float(self.beta or 0))
        if h == "quadratic":
            return Quadratic()
        return Growth() if h == "exponential" else OwnCurve(_function(h))


@dataclass(frozen=True)
class AsymmetricLoss(LossFamily):
    """ℓ(x) = Σh(x) + α Σ_{j<k} h(xⱼ + xₖ), h(x) = x⁺ − gain × x⁻ (Armenti et al. 2016, §6)."""

    gain: float = 0.5
    alpha: float = 0.0

    family = "asymmetric"

    def __post_init__(self) -> None:
        self._check_alpha(self.alpha, float("inf"))
        if not 0 <= checked_number("gain", self.gain) < 1:
            raise InputError(f"gain must be 0 or more and below 1, not {self.gain:g}.")

    def for_assets(self, assets: Sequence[str]) -> Loss:
        curve = Asymmetric(float(self.gain))
        sums = curve if self.alpha and len(assets) > 1 else None
        return Loss((curve,) * len(assets), 1.0, sums=sums, sums_weight=self.alpha)


@dataclass(frozen=True)
class CustomLoss(LossFamily):
    """The user's convex, rising function of an array with a row for each draw."""

    function: Any
    gradient: Any = None

    family = "custom"

    def for_assets(self, assets: Sequence[str]) -> Loss:
        gradient = None if self.gradient is None else _function(self.gradient)
        return Loss(custom=OwnLoss(_function(self.function), gradient))


FAMILIES = {
    kind.family: kind
    for kind in (QuadraticLoss, ExponentialLoss, MixedLoss, AsymmetricLoss, CustomLoss)
}


def loss_from(stated: Any) -> LossFamily:
    """The loss that a job's `loss` states: a table, a family's name, or a function."""
    if callable(stated):
        return CustomLoss(stated)
    return from_table({"family": stated} if isinstance(stated, str) else stated, FAMILIES)


def _function(stated: Any) -> Any:
    if not callable(stated):
        raise InputError("loss: your own function can only be given from Python, not in a file.")
    return stated


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if callable(value):
        return OWN
    return value if isinstance(value, str) else float(value)
