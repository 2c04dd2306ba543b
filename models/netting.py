"""Positions that differ only in size are simulated as one, and share its contribution pro rata."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .combinations import Combinations, factors_behind, weight_matrix
from .holdings import Holdings
from .portfolio import CANCELLED
from .positions import Linear, Loan, Position

#: A loss of size zero that must still be read is carried in the draws at this multiple of a usual
#: size. That is far below the rounding of any total, and a power of 2 scales back exactly.
TRACKING_SCALE = 2.0**-100


@dataclass(frozen=True)
class Netting:
    """The net positions, and for each position given, its home among them and its share of that."""

    positions: Sequence[Position]
    homes: Sequence[str]  # by name, which is empty for a position of size zero
    shares: Floats
    #: By home and position, if the homes are factors that several positions have parts in.
    spread: Floats | None = None


def net_by_asset(holdings: Holdings, *, tracking: bool = True) -> Netting:
    """One linear position in each factor. With `tracking`, one that nets to zero is still read."""
    net = holdings.net_exposures
    tracked = TRACKING_SCALE * max(map(abs, net.values()), default=0) * tracking
    sizes = {a: x or tracked * (a in holdings.held_assets) for a, x in net.items()}
    shares = [p.size / (sizes.get(p.asset) or 1) for p in holdings.positions]
    positions = [Linear(asset, asset, size) for asset, size in sizes.items()]
    return Netting(positions, holdings.assets, np.array(shares))


def net_by_factor(holdings: Holdings, combinations: Combinations) -> Netting:
    """One linear position in each factor behind the assets. One that nets to zero is still read."""
    held = [
        row
        for row, position in enumerate(holdings.positions)
        if position.size and not position.riskless
    ]
    assets = [holdings.assets[row] for row in held]
    factors = factors_behind(assets, combinations)
    parts = np.zeros((len(factors), len(holdings.positions)))
    parts[:, held] = weight_matrix(factors, assets, combinations) * holdings.sizes[held]
    net = parts.sum(axis=1)
    net *= np.abs(net) > CANCELLED * np.abs(parts).sum(axis=1)
    net = np.where(net, net, TRACKING_SCALE * np.abs(net).max())
    positions = [Linear(x, x, size) for x, size in zip(factors, net.tolist(), strict=True)]
    return Netting(positions, factors, np.ones(len(net)), parts / np.where(net, net, 1)[:, None])


def net_alike(positions: Sequence[Position], *, apart: bool) -> Netting:
    """One position for each set of terms, unless they must stay `apart` or would all cancel."""
    if positions and isinstance(positions[0], Loan):  # of which there may be very many
        homes = [loan.position if loan.size else "" for loan in positions]
        return Netting([x for x in positions if x.size], homes, 1.0 * np.array([*map(bool, homes)]))
    alike: dict[object, list[Position]] = defaultdict(list)
    for position in (position for position in positions if position.size):
        unit = dataclasses.replace(position.sized(1.0), position="")
        alike[position.position if apart else unit].append(position)
    sums = [(sum(p.size for p in own), sum(abs(p.size) for p in own)) for own in alike.values()]
    if sums and all(abs(net) <= CANCELLED * gross for net, gross in sums):
        return net_alike(positions, apart=True)
    merged = [
        own[0].sized(net if abs(net) > CANCELLED * gross else TRACKING_SCALE * gross)
        for own, (net, gross) in zip(alike.values(), sums, strict=True)
    ]
    own_homes = {
        p.position: one for own, one in zip(alike.values(), merged, strict=True) for p in own
    }
    names = [own_homes[p.position].position if p.size else "" for p in positions]
    shares = [p.size and p.size / own_homes[p.position].size for p in positions]
    return Netting(merged, names, np.array(shares))
