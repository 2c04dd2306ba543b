"""The dependence of a model whose lines are joined through their sums.

That is so under a tree, and where several lines share the events of one table. Those lines are
one coordinate of their copula, which joins their sum to the others.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .arrays import Floats, Integers
from .copulas import Copula
from .copulas.base import FARTHEST_LOGIT
from .errors import InputError, name_list
from .margins import EventLine, Margin
from .trees import ASSEMBLED, Node

_FEWEST_REORDERED = 2**14  # years, since reordering joins few of them only roughly


@dataclass(frozen=True, eq=False)
class Assembly(Copula):
    """The `stated` copula with the margins of all its lines, of which `assets` are selected."""

    stated: Any
    margins: Mapping[str, Margin]
    assets: tuple[str, ...]

    construction = ASSEMBLED

    def __post_init__(self) -> None:
        for key in ("family", "external"):
            object.__setattr__(self, key, getattr(self.stated, key))
        object.__setattr__(self, "draws_given", self.root.copula.draws_given)

    @cached_property
    def root(self) -> Node:
        """The top node, in which the lines of each event table are one member."""
        names = tuple(self.margins)
        if self.stated.construction == ASSEMBLED:
            root = _with_tables_merged(self.stated.root(), self.margins)
        else:
            root = _with_tables_merged(flat_node(self.stated, names), self.margins)
        seen: dict[str, str] = {}
        for first, *_ in root.leaves():
            if (other := seen.setdefault(_source_of(first, self.margins), first)) != first:
                raise InputError(
                    f"{name_list([other, first])} share their events, but are in two nodes. Put "
                    "the lines of one event table in the same node."
                )
        return root

    @property
    def size(self) -> int | None:
        return self.stated.size

    def for_assets(self, assets: tuple[str, ...]) -> Self:
        for asset in (asset for asset in assets if asset not in self.margins):
            raise InputError(f"{asset!r} is not among the lines that the copula was stated for.")
        return self if assets == self.assets else replace(self, assets=assets)

    def select(self, positions: Integers) -> Self:
        return self.for_assets(tuple(self.assets[k] for k in positions))

    def to_table(self) -> dict[str, Any]:
        if self.assets != tuple(self.margins):
            raise InputError("this model has only some of the lines that its copula joins.")
        return self.stated.to_table()

    def losses(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws of the selected lines, by sample reordering (Arbenz, Hummel and Mainik 2012)."""
        found = self._reordered(self.root, rng, max(count, _FEWEST_REORDERED))
        return np.column_stack([found[asset][:count] for asset in self.assets])

    def sample(self, rng: np.random.Generator, count: int, size: int) -> Floats:
        pairs = zip(self.assets, self.losses(rng, count).T, strict=True)
        logits = np.column_stack([self.margins[asset].logit(own) for asset, own in pairs])
        return logits.clip(-FARTHEST_LOGIT, FARTHEST_LOGIT)

    def _reordered(self, node: Node, rng: np.random.Generator, count: int) -> dict[str, Floats]:
        found, logits = {}, node.copula.sample(rng, count, len(node.members))
        for member, own in zip(node.members, logits.T, strict=True):
            if not isinstance(member, Node) and len(member) == 1:
                found[member[0]] = self.margins[member[0]].at_logit(own)
                continue
            draw: Any = self._reordered if isinstance(member, Node) else self._years
            lines = draw(member, rng, count)
            rows = np.argsort(np.sum(list(lines.values()), axis=0))[own.argsort().argsort()]
            found |= {line: losses[rows] for line, losses in lines.items()}
        return found

    def _years(self, lines: tuple[str, ...], rng: np.random.Generator, count: int) -> Any:
        margins: list[Any] = [self.margins[line] for line in lines]
        sums = margins[0].events.sample(rng, count, 1 + max(x.column for x in margins))
        return {line: sums[:, own.column] for line, own in zip(lines, margins, strict=True)}


def flat_node(copula: Copula, assets: tuple[str, ...]) -> Node:
    """The node of a copula that has a coordinate for each asset."""
    return Node(copula, tuple((asset,) for asset in assets), assets)


def with_margins(copula: Copula, margins: Mapping[str, Margin]) -> Copula:
    """The copula, as an `Assembly` of these margins if it needs to know them."""
    if isinstance(copula, Assembly):
        if all(copula.margins[asset] is margin for asset, margin in margins.items()):
            return copula
        return replace(copula, margins={**copula.margins, **margins})
    lines = [asset for asset, margin in margins.items() if isinstance(margin, EventLine)]
    shared = len({_source_of(line, margins) for line in lines}) < len(lines)
    joins_sums = shared or copula.construction == ASSEMBLED
    return Assembly(copula, margins, tuple(margins)) if joins_sums else copula


def _source_of(line: str, margins: Mapping[str, Margin]) -> str:
    margin = margins[line]
    return margin.events.identity if isinstance(margin, EventLine) else line


def _with_tables_merged(node: Node, margins: Mapping[str, Margin]) -> Node:
    places: dict[Any, list[int]] = {}
    for k, member in enumerate(node.members):
        source = k if isinstance(member, Node) else _source_of(member[0], margins)
        places.setdefault(source, []).append(k)
    members = tuple(
        _with_tables_merged(first, margins)
        if isinstance(first := node.members[own[0]], Node)
        else tuple(node.names[k] for k in own)
        for own in places.values()
    )
    copula = node.copula
    if len(members) < len(node.members):
        marks = [np.isin(range(len(node.members)), own) for own in places.values()]
        copula = copula.merged(np.array(marks, float).T)
    return Node(copula, members, tuple(node.names[own[0]] for own in places.values()))
