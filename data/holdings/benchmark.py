"""Risk against a benchmark, which is that of the holdings less the benchmark."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ...models.errors import InputError
from ...models.holdings import NO_LABEL, Holdings
from ...models.positions import Linear


@dataclass(frozen=True)
class Benchmark:
    """Each asset's exposure for a unit of value, and its labels by column."""

    source: str
    weights: Mapping[str, float]
    labels: Mapping[str, Mapping[str, str]]

    @staticmethod
    def of(holdings: Holdings) -> "Benchmark":
        """From its holdings, in any unit."""
        if not holdings.linear:
            raise InputError(
                f"{holdings.source}: a benchmark must be linear. Remove its options and ladders."
            )
        if not holdings.value > 0:
            raise InputError(
                f"{holdings.source}: the benchmark is worth {holdings.value:,.6g}, so it cannot be "
                "scaled to the portfolio. Add its cash."
            )
        weights = {asset: x / holdings.value for asset, x in holdings.net_exposures.items()}
        labels = {
            c: dict(zip(holdings.assets, own, strict=True)) for c, own in holdings.labels.items()
        }
        return Benchmark(holdings.source, weights, labels)

    def record(self) -> dict[str, Any]:
        """Its fields, as JSON data."""
        return dict(vars(self))

    @staticmethod
    def restored(active: Holdings) -> Holdings:
        """The holdings from which `active` took a benchmark."""
        taken = active.benchmark
        positions = tuple(p.sized(p.size + taken.get(p.position, 0)) for p in active.positions)
        rows = [k for k, p in enumerate(positions) if p.size or p.position != _own_name(p.asset)]
        return replace(active, positions=positions, benchmark={}).select(rows)

    def active(self, holdings: Holdings, value: float | None) -> Holdings:
        """Those less it, at that value or else at their own.

        It comes off an asset's one linear position, or else is a position of its own.
        """
        value = value or holdings.value
        if not value > 1e-9 * abs(holdings.exposures).sum():
            raise InputError(
                f"{holdings.source}: the portfolio is worth {value:,.6g}, so the benchmark cannot "
                "be scaled to it. Add its cash, or give its `value` under [portfolio]."
            )
        positions, taken = list(holdings.positions), {}
        labels = {column: list(own) for column, own in holdings.labels.items()}
        known = {column.casefold(): own for column, own in self.labels.items()}
        rows: dict[str, list[int]] = {}
        for row in holdings.risky_rows:
            rows.setdefault(positions[row].asset, []).append(row)
        for asset, weight in self.weights.items():
            held = rows.get(asset, [])
            if len(linear := [row for row in held if positions[row].linear]) != 1:
                name = asset if asset not in holdings.names and not held else _own_name(asset)
                linear = [len(positions)]
                positions.append(Linear(name, asset, 0.0))
                for column, own in labels.items():
                    shared = {own[row] for row in held}
                    usual = shared.pop() if len(shared) == 1 else NO_LABEL
                    own.append(known.get(column.casefold(), {}).get(asset, usual))
            own = positions[linear[0]]
            active = own.size - value * weight
            positions[linear[0]] = own.sized(active if abs(active) > 1e-12 * abs(own.size) else 0.0)
            taken[own.position] = value * weight
        labelled = {column: tuple(own) for column, own in labels.items()}
        return replace(holdings, positions=tuple(positions), labels=labelled, benchmark=taken)


def _own_name(asset: str) -> str:
    return f"{asset} (benchmark)"
