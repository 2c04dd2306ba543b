"""Risk against a benchmark, which is that of the holdings less the benchmark."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...models.errors import InputError
from ...models.holdings import NO_LABEL, Holdings
from ...models.positions import Position, position_from
from ...models.positions.foreign import local_part
from .entries import numbered_names


@dataclass(frozen=True)
class Benchmark:
    """What a benchmark holds for a unit of value. Its fields are JSON data, which archives keep."""

    source: str
    weights: Mapping[str, float]  # the net linear exposure to each asset
    labels: Mapping[str, Mapping[str, str]]  # of those exposures, by column and asset
    #: The positions that are not linear, each with its `table` and its `labels` by column.
    contracts: Sequence[Mapping[str, Any]] = ()

    @staticmethod
    def of(holdings: Holdings) -> "Benchmark":
        """The benchmark that has these holdings, which may be in any unit."""
        if not (value := holdings.value) > 0:
            raise InputError(
                f"{holdings.source}: the benchmark is worth {value:,.6g}, so it cannot be scaled "
                "to the portfolio. Add its cash."
            )
        linear = holdings.select([k for k, own in enumerate(holdings.positions) if own.outright])
        local = Holdings(tuple(map(local_part, linear.positions)))
        weights = {asset: x / value for asset, x in local.net_exposures.items()}
        labels = {c: dict(zip(linear.assets, own, strict=True)) for c, own in linear.labels.items()}
        contracts = [
            {
                "table": position.sized(position.size / value).to_table(),
                "labels": {column: own[row] for column, own in holdings.labels.items()},
            }
            for row, position in enumerate(holdings.positions)
            if not position.outright
        ]
        return Benchmark(holdings.source, weights, labels, contracts)

    def record(self) -> dict[str, Any]:
        """The fields, from which `Benchmark(**record)` makes the benchmark again."""
        return {key: x for key, x in vars(self).items() if x or key != "contracts"}

    @staticmethod
    def restored(active: Holdings) -> Holdings:
        """The holdings from which `active` took a benchmark."""
        taken, positions, rows = active.benchmark, list(active.positions), []
        for row, own in enumerate(active.positions):
            if own.outright:
                positions[row] = own = own.sized(own.size + taken.get(own.position, 0))
                is_held = own.size or own.position != _own_name(own.asset)
            else:
                is_held = own.position not in taken
            if is_held:
                rows.append(row)
        return replace(active, positions=tuple(positions), benchmark={}).select(rows)

    def active(self, holdings: Holdings, value: float | None) -> Holdings:
        """The holdings less the benchmark, scaled to `value` or else to the holdings' own value.

        An exposure comes off its asset's one linear position, or else is a position of its own.
        A contract is always a position of its own.
        """
        value = value or holdings.value
        if not value > 1e-9 * abs(holdings.exposures).sum():
            raise InputError(
                f"{holdings.source}: the portfolio is worth {value:,.6g}, so the benchmark cannot "
                "be scaled to it. Add its cash, or give its `value` under [portfolio]."
            )
        positions, names, taken = list(holdings.positions), set(holdings.names), {}
        labels = {column: list(own) for column, own in holdings.labels.items()}
        rows: dict[str, list[int]] = defaultdict(list)
        for row in holdings.risky_rows:
            rows[positions[row].asset].append(row)

        def add(position: Position, stated: Mapping[str, str]) -> None:
            """A label that the benchmark lacks is the one that the asset's positions share."""
            positions.append(position)
            names.add(position.position)
            known = {column.casefold(): label for column, label in stated.items()}
            for column, own in labels.items():
                shared = {own[row] for row in rows[position.asset]}
                own.append(
                    known.get(column.casefold(), shared.pop() if len(shared) == 1 else NO_LABEL)
                )

        for asset, weight in self.weights.items():
            if len(linear := [row for row in rows[asset] if positions[row].outright]) != 1:
                name = _own_name(asset) if asset in names or rows[asset] else asset
                linear = [len(positions)]
                stated = {column: own[asset] for column, own in self.labels.items()}
                add(holdings.outright_in(asset, name), stated)
            own = positions[linear[0]]
            active = own.size - value * weight
            positions[linear[0]] = own.sized(active if abs(active) > 1e-12 * abs(own.size) else 0.0)
            taken[own.position] = value * weight
        for contract in self.contracts:
            own = position_from(contract["table"])
            name = next(x for x in numbered_names(_own_name(own.position)) if x not in names)
            add(replace(own, position=name).sized(-value * own.size), contract["labels"])
            taken[name] = -positions[-1].delta_exposure
        labelled = {column: tuple(own) for column, own in labels.items()}
        return replace(holdings, positions=tuple(positions), labels=labelled, benchmark=taken)


def _own_name(name: str) -> str:
    return f"{name} (benchmark)"
