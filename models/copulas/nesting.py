"""What nested Archimedean copulas share: groups of assets, each with a θ of its own."""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ..arrays import Floats, Integers
from ..errors import InputError, asset_suggestion, blamed_on
from .base import Copula
from .frailty import Archimedean


@dataclass(frozen=True, eq=False)
class Nested(Copula):
    """Groups of assets, within an outer copula of the same `generator`."""

    generator: ClassVar[type[Archimedean]]
    lowest_theta: ClassVar[float]

    theta: float
    groups: Sequence[Mapping[str, Any]]
    survival: bool = field(default=False, kw_only=True)
    _assets: tuple[str, ...] = field(default=(), init=False, repr=False)

    draws_given = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "theta", self.generator(self.theta, survival=self.survival).theta)
        if self.theta < self.lowest_theta:
            raise InputError(f"theta must be at least {self.lowest_theta:g}, not {self.theta:g}.")
        if not isinstance(self.groups, list | tuple):
            raise InputError('groups must be a list such as [{ assets = ["A", "B"], theta = 2 }].')
        groups = []
        for number, group in enumerate(self.groups, start=1):
            with blamed_on(f"group {number}"):
                groups.append(self._checked_group(group))
        for asset, count in Counter(a for group in groups for a in group["assets"]).items():
            if count > 1:
                raise InputError(f"{asset!r} is listed twice. Put each asset in at most one group.")
        object.__setattr__(self, "groups", tuple(groups))

    def for_assets(self, assets: tuple[str, ...]) -> Self:
        for asset in (a for group in self.groups for a in group["assets"]):
            if asset not in assets:
                raise InputError(
                    f"{asset!r} is in a group, but has no margin. {asset_suggestion(asset, assets)}"
                )
        return self._with_assets(assets)

    def select(self, positions: Integers) -> Self:
        return self._with_assets(tuple(self._assets[position] for position in positions))

    def to_table(self) -> dict[str, Any]:
        return super().to_table() | {"groups": copy.deepcopy(list(self.groups))}

    @cached_property
    def root(self) -> Archimedean:
        """The outer copula, whose frailty all the assets share."""
        return self.generator(self.theta)

    def layout(self, size: int) -> tuple[tuple[Archimedean, ...], Integers]:
        """Each group's generator, and each asset's group."""
        if size != len(self._assets):
            raise InputError("a nested copula knows its assets' order only as part of a Model.")
        return self._layout

    def _checked_group(self, group: Any) -> dict[str, Any]:
        if not isinstance(group, Mapping) or group.keys() != {"assets", "theta"}:
            raise InputError("it needs the keys 'assets' and 'theta', and no others.")
        assets, theta = group["assets"], self.generator(group["theta"]).theta
        if not isinstance(assets, list | tuple) or not all(isinstance(a, str) for a in assets):
            raise InputError("assets must be a list of names.")
        if theta < self.theta:
            raise InputError(
                f"its theta, {theta:g}, must be at least the outer one, {self.theta:g}, or there "
                "is no such copula."
            )
        return {"assets": list(assets), "theta": theta}

    def _with_assets(self, assets: tuple[str, ...]) -> Self:
        held = set(assets)
        groups = [{**g, "assets": [a for a in g["assets"] if a in held]} for g in self.groups]
        copula = type(self)(self.theta, [g for g in groups if g["assets"]], survival=self.survival)
        object.__setattr__(copula, "_assets", assets)
        return copula

    @cached_property
    def _layout(self) -> tuple[tuple[Archimedean, ...], Integers]:
        places = {asset: k for k, group in enumerate(self.groups) for asset in group["assets"]}
        members = np.array([places.get(asset, len(self.groups)) for asset in self._assets])
        generators = (*(self.generator(group["theta"]) for group in self.groups), self.root)
        return generators[: members.max() + 1], members

    @cached_property
    def _alphas(self) -> Floats:
        return np.array([self.theta / generator.theta for generator in self._layout[0]])
