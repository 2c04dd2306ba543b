"""What is held: positions, with their labels."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .arrays import Floats, membership
from .errors import InputError, suggestion
from .loans import LoanTable
from .portfolio import CANCELLED
from .positions import Foreign, Layer, Linear, Position
from .positions.base import revalue
from .positions.layer import in_order
from .positions.risk_classes import RATES, SPREADS
from .positions.volatility_prior import is_noise

NO_LABEL = "(none)"
SENSITIVITIES = "delta", "vega", "dv01", "spread_dv01"
_LEVEL_SENSITIVITIES = {RATES: "dv01", SPREADS: "spread_dv01"}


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
    #: By position: the part of a linear exposure that is no market value, as a future's is not.
    notional: Mapping[str, float] = field(default_factory=dict)
    #: By factor, for the whole market: its risk class unless it is a price, and any exchange rate's
    #: factor that takes it to the base currency.
    risk_classes: Mapping[str, str] = field(default_factory=dict)
    currency_factors: Mapping[str, str] = field(default_factory=dict)
    book: "Holdings | None" = None  # if these stand for its groups

    def __post_init__(self) -> None:
        if any(isinstance(x, Layer) and x.after for x in self.positions):
            object.__setattr__(self, "positions", in_order(self.positions))

    @staticmethod
    def of(exposures: Mapping[str, float], source: str = "") -> "Holdings":
        """A linear position in each asset, under the asset's name."""
        return Holdings(tuple(Linear(a, a, x) for a, x in exposures.items()), source=source)

    def same_book(self, other: "Holdings") -> bool:
        """Whether they hold the same, whatever their order, labels and cash."""
        one, two = ((own.book or own).risky for own in (self, other))
        return set(one.positions) == set(two.positions)

    @cached_property
    def loans(self) -> LoanTable | None:
        """The positions as a table, if they are loans."""
        return LoanTable.of(self.positions)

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
    def summable_exposures(self) -> Floats:
        """The exposures of one kind: beside money, that to a rate or a spread counts as 0."""
        per_point = np.array([self._class_of_level(p) != "" for p in self.positions], bool)
        return self.exposures * ~per_point if not per_point.all() else self.exposures

    @cached_property
    def values(self) -> Floats:
        """Each position's market value."""
        return np.array([p.value - self.notional.get(p.position, 0) for p in self.positions], float)

    @cached_property
    def sensitivities(self) -> dict[str, Floats]:
        """Each position's delta, vega, dv01 and spread_dv01, of those that any position has."""
        rows = [
            {_LEVEL_SENSITIVITIES[kind]: p.delta_exposure / -100}
            if (kind := self._class_of_level(p))
            else p.sensitivities
            for p in self.positions
        ]
        known = (x for x in SENSITIVITIES if any(x in row for row in rows))
        return {name: np.array([row.get(name, 0.0) for row in rows]) for name in known}

    @cached_property
    def factor_classes(self) -> dict[str, str]:
        """The risk class of each factor that is not a price."""
        own = {x: kind for p in self.positions for x, kind in p.factor_classes.items()}
        return {**self.risk_classes, **own}

    def outright_in(self, asset: str, name: str) -> Position:
        """A position of size zero in an asset, with any currency risk that it has."""
        return Foreign.of(Linear(name, asset, 0.0), self.currency_factors.get(asset, ""))

    def _class_of_level(self, position: Position) -> str:
        """The class of the rate or spread that its exposure is to, or nothing if that is money."""
        kind = self.factor_classes.get(position.asset, "")
        return kind if kind in _LEVEL_SENSITIVITIES and position.asset in position.factors else ""

    @cached_property
    def held_assets(self) -> set[str]:
        """The observed risk factors of the positions of which any amount is held."""
        held = (p for p in self.positions if p.size and not p.riskless)
        return {x for position in held for x in position.observed_factors}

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

    @cached_property
    def outright(self) -> bool:
        """Whether every position is just an amount of its asset, at home or abroad."""
        return all(position.outright for position in self.positions)

    @property
    def plain(self) -> bool:
        """Whether there is one outright position for each asset, under its name, and no cash."""
        return self.names == self.assets and self.outright and self.risky is self

    @cached_property
    def shared_assets(self) -> list[str]:
        """The assets that several positions hold."""
        return [asset for asset, count in Counter(self.risky.assets).items() if count > 1]

    @cached_property
    def net_exposures(self) -> dict[str, float]:
        """The sum of the positions' deltas in each of their observed risk factors."""
        deltas: dict[str, list[float]] = defaultdict(list)
        for position in self.risky.positions:
            for factor, delta in zip(position.factors, position.deltas, strict=True):
                deltas[factor].append(delta)
        return {
            factor: sum(own) if abs(sum(own)) > CANCELLED * sum(map(abs, own)) else 0.0
            for factor, own in deltas.items()
            if not is_noise(factor)
        }

    def losses_at(
        self, assets: Sequence[str], asset_losses: Floats, *, noisy: bool = False
    ) -> Floats:
        """The positions' losses, from a column for each of `assets`. Any other loses nothing.

        Rows that stand for the future are `noisy`: any noise in volatilities is drawn for them.
        """
        if not (self.linear and self.risky is self and set(assets).issuperset(self.assets)):
            return revalue(self.positions, assets, asset_losses, noisy=noisy)
        if self.assets != tuple(assets):
            places = {asset: place for place, asset in enumerate(assets)}
            asset_losses = asset_losses.take([places[asset] for asset in self.assets], axis=1)
        return asset_losses * self.exposures

    @cached_property
    def by_line(self) -> "tuple[Holdings, Floats] | None":
        """If any cover is on several lines: the book with a position for each line's part of it.

        The matrix has a row for each of those positions, and a column for each of these.
        """
        parts = [x.parts() if isinstance(x, Layer) and x.size else [x] for x in self.positions]
        if sum(map(len, parts)) == len(parts):
            return None
        owners = np.eye(len(parts)).repeat(list(map(len, parts)), axis=0)
        return Holdings(tuple(part for own in parts for part in own)), owners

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
        places: dict[str, int] = {}
        codes = [places.setdefault(label, len(places)) for label in self.labels_in(column)]
        return membership(np.array(codes, int), len(places))

    def grouped(self, column: str) -> "Holdings":
        """A stand-in position for each group at risk, with the labels that its positions share."""
        risky = self.risky
        homes = risky.labels_in(column)
        names = tuple(dict.fromkeys(homes))
        pairs = {key: set(zip(homes, own, strict=True)) for key, own in risky.labels.items()}
        shared = {key: dict(own) for key, own in pairs.items() if len(own) == len(names)}
        members = risky.members(column)
        exposures = risky.summable_exposures @ members
        profits = np.array([self.expected_profits.get(x, 0.0) for x in risky.names]) @ members
        return dataclasses.replace(
            self,
            positions=tuple(map(Linear, names, names, exposures.tolist())),
            labels={key: tuple(own[name] for name in names) for key, own in shared.items()},
            group_by=tuple(key for key in self.group_by if key in shared),
            benchmark={},
            quantities={},
            notional={},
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
