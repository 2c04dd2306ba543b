"""What is held: positions, with their labels."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .arrays import Floats
from .errors import InputError, suggestion
from .portfolio import CANCELLED
from .positions import Linear, Position
from .positions.base import revalue

NO_LABEL = "(none)"


@dataclass(frozen=True, eq=False)
class Holdings:
    """The positions, and their labels in each column. `source` and `warnings` tell of the file."""

    positions: tuple[Position, ...]
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    group_by: tuple[str, ...] = ()
    source: str = ""
    warnings: tuple[str, ...] = ()
    summary: str = ""  # how it was read
    relative: bool = False  # whether the exposures are fractions of the portfolio's value
    value: float = 0.0  # what they are worth, to which a future or a level's exposure adds nothing
    #: By position: the benchmark's exposure, which has been taken off its own.
    benchmark: Mapping[str, float] = field(default_factory=dict)
    #: By position, for those whose rows give them.
    quantities: Mapping[str, float] = field(default_factory=dict)
    expected_profits: Mapping[str, float] = field(default_factory=dict)
    book: "Holdings | None" = None  # if these stand for its groups

    @staticmethod
    def of(exposures: Mapping[str, float], source: str = "") -> "Holdings":
        """A linear position in each asset, under the asset's name."""
        return Holdings(tuple(Linear(a, a, x) for a, x in exposures.items()), source=source)

    def same_book(self, other: "Holdings") -> bool:
        """Whether they hold the same, whatever their order, labels and cash."""
        one, two = ((own.book or own).risky for own in (self, other))
        return set(one.positions) == set(two.positions)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The positions' names, which are unique."""
        return tuple(position.position for position in self.positions)

    @cached_property
    def assets(self) -> tuple[str, ...]:
        """Each position's asset."""
        return tuple(position.asset for position in self.positions)

    @cached_property
    def sizes(self) -> Floats:
        """How much is held of each position."""
        return np.array([position.size for position in self.positions], float)

    @cached_property
    def exposures(self) -> Floats:
        """Each position's exposure, which is that of its delta unless it is linear."""
        return np.array([position.delta_exposure for position in self.positions], float)

    @cached_property
    def held_assets(self) -> set[str]:
        """The risk factors of the positions of which any amount is held."""
        return {x for p in self.positions if p.size and not p.riskless for x in p.factors}

    @cached_property
    def risky_rows(self) -> list[int]:
        """The places of all but the cash."""
        return [k for k, position in enumerate(self.positions) if not position.riskless]

    @cached_property
    def risky(self) -> "Holdings":
        """The holdings without their cash."""
        rows = self.risky_rows
        return self if len(rows) == len(self.positions) else self.select(rows)

    @cached_property
    def linear(self) -> bool:
        """Whether every position is linear."""
        return all(position.linear for position in self.positions)

    @property
    def plain(self) -> bool:
        """Whether there is one linear position for each asset, under its name, and no cash."""
        return self.names == self.assets and self.linear and self.risky is self

    @cached_property
    def shared_assets(self) -> list[str]:
        """The assets that several positions hold."""
        return [asset for asset, count in Counter(self.risky.assets).items() if count > 1]

    @cached_property
    def net_exposures(self) -> dict[str, float]:
        """The sum of the positions' deltas in each of their risk factors."""
        deltas: dict[str, list[float]] = defaultdict(list)
        for position in self.risky.positions:
            for factor, delta in zip(position.factors, position.deltas, strict=True):
                deltas[factor].append(delta)
        return {
            factor: sum(own) if abs(sum(own)) > CANCELLED * sum(map(abs, own)) else 0.0
            for factor, own in deltas.items()
        }

    def losses_at(self, assets: Sequence[str], asset_losses: Floats) -> Floats:
        """The positions' losses, from a column for each of `assets`. Any other loses nothing."""
        if not (self.linear and self.risky is self and set(assets).issuperset(self.assets)):
            return revalue(self.positions, assets, asset_losses)
        if self.assets != tuple(assets):
            places = {asset: place for place, asset in enumerate(assets)}
            asset_losses = asset_losses.take([places[asset] for asset in self.assets], axis=1)
        return asset_losses * self.exposures

    def resized(self, sizes: Floats) -> "Holdings":
        """A copy in which the positions have these sizes."""
        pairs = zip(self.positions, sizes.tolist(), strict=True)
        positions = tuple(p if p.size == size else p.sized(size) for p, size in pairs)
        return dataclasses.replace(self, positions=positions)

    def select(self, rows: Sequence[int]) -> "Holdings":
        """The positions in those places, in that order."""
        labels = {name: tuple(own[k] for k in rows) for name, own in self.labels.items()}
        positions = tuple(self.positions[k] for k in rows)
        return dataclasses.replace(self, positions=positions, labels=labels)

    def column(self, name: str) -> str:
        """The column of labels with that name, in any letter case."""
        for column in sorted(self.labels, key=lambda column: column != name):
            if column.casefold() == name.strip().casefold():
                return column
        hint = suggestion(name, self.labels) if self.labels else "Add it, or pass a mapping."
        raise InputError(f"the holdings have no column {name!r} to group by. {hint}")

    def labels_in(self, column: str) -> tuple[str, ...]:
        """Each position's label in a column, which may also be "position" or "asset"."""
        own = {"position": self.names, "asset": self.assets}.get(column.casefold())
        return own if own and column not in self.labels else self.labels[self.column(column)]

    def members(self, column: str) -> Floats:
        """A row for each position and a column for each group, in the order of `grouped`."""
        labels = self.labels_in(column)
        return 1.0 * np.equal.outer(np.array(labels, object), np.array([*dict.fromkeys(labels)]))

    def grouped(self, column: str) -> "Holdings":
        """A stand-in position for each group at risk, with the labels that its positions share."""
        risky = self.risky
        homes = risky.labels_in(column)
        names = tuple(dict.fromkeys(homes))
        pairs = {key: set(zip(homes, own, strict=True)) for key, own in risky.labels.items()}
        shared = {key: dict(own) for key, own in pairs.items() if len(own) == len(names)}
        members = risky.members(column)
        profits = np.array([self.expected_profits.get(x, 0.0) for x in risky.names]) @ members
        return dataclasses.replace(
            self,
            positions=tuple(map(Linear, names, names, (risky.exposures @ members).tolist())),
            labels={key: tuple(own[name] for name in names) for key, own in shared.items()},
            group_by=tuple(key for key in self.group_by if key in shared),
            benchmark={},
            quantities={},
            expected_profits=dict(zip(names, profits.tolist(), strict=True))
            if self.expected_profits
            else {},
            book=self,
        )

    def groups(self, columns: Sequence[str]) -> Iterator[tuple[str, str, "Holdings"]]:
        """Each of these columns and label in it, with the positions that have that label."""
        for column in columns:
            labels = self.labels_in(column)
            for label in sorted(set(labels)):
                yield (
                    column,
                    label,
                    self.select([k for k, own in enumerate(labels) if own == label]),
                )
