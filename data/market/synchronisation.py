"""Move the returns of markets that close early to the last close (Burns, Engle and Mezrich 1998).

The zones' mean returns follow a moving average of order one, g[t] = e[t] + M e[t - 1], in which the
last zone's row of M is 0. So M e[t] is the move that each early zone has yet to show at the last
close. An early asset's price gets its own loading times that pending move, which changes its
returns from day to day and leaves their sum as it was.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.positions.risk_classes import CURRENCIES, VOLATILITY
from .closing_times import closing_zones, market_weights
from .history import History
from .quality import Finding

#: Only these are synchronised: over weeks or months, a lag has other causes than a few hours.
SHORT_PERIODS = ("day", "row")
_LONGEST_CLOSURE = 10  # rows, after which a zone's next return no longer makes up for them
_LARGEST_ROOT = 0.95  # of M, which keeps the filter stable
_WILD, _BAD = 6.0, 20.0  # usual moves, at which a return is cut off in estimating, and in filtering


@dataclass(frozen=True)
class Carry:
    """What a synchronised history hands on to the rows after it."""

    pending: Sequence[float] = ()  # by zone
    shifts: Mapping[str, float] = field(default_factory=dict)  # of the early assets' last prices


@dataclass(frozen=True)
class Synchronisation:
    """The zones, from the earliest close to the last, and the coefficients that move the early."""

    zones: Sequence[Mapping[str, float]]  # each asset's weight in its zone's mean
    sizes: Mapping[str, float]  # each asset's usual move, which is its unit in that mean
    moving_average: Sequence[Sequence[float]]  # M
    covariance: Sequence[Sequence[float]]  # of e
    loadings: Mapping[str, float]  # of the early assets, on their zone's pending move
    carry: Carry = field(default_factory=Carry)  # from the last row that it was applied to

    @staticmethod
    def of(history: History) -> "Synchronisation | None":
        """Estimate the zones and coefficients of a history. None if its assets close together."""
        apart = {x for x, own in history.classes.items() if own in (CURRENCIES, VOLATILITY)}
        names = sorted(set(history.assets) - apart)  # the same in any order of columns
        if history.period not in SHORT_PERIODS or len(names) < 2:
            return None
        returns, spans = _by_name(history, names)
        single = np.where(spans == 1, returns, np.nan)
        if len(zones := closing_zones(single)) < 2:
            return None
        moves = np.abs(np.nan_to_num(single))
        sizes = 1.25 * moves.sum(axis=1).clip(1e-300) / np.count_nonzero(moves, axis=1).clip(1)
        scores = (returns / sizes[:, None]).clip(-_WILD, _WILD)
        weights = [market_weights(np.nan_to_num(scores[rows])) for rows in zones]
        pairs = list(zip(zones, weights, strict=True))
        means = np.array([_zone_mean(scores[rows], spans[rows], own) for rows, own in pairs])
        matrix, covariance = _moving_average(means)
        pending, loadings = _filter(means, matrix, covariance)[1], {}
        for rows, expected in zip(zones[:-1], pending[:-1, :-1], strict=True):
            seen = np.isfinite(single[rows])
            slopes = np.where(seen, scores[rows], 0) @ expected / (seen @ expected**2).clip(1e-300)
            loadings |= {names[k]: float(x * sizes[k]) for k, x in zip(rows, slopes, strict=True)}
        return Synchronisation(
            [{names[k]: float(x) for k, x in zip(rows, own, strict=True)} for rows, own in pairs],
            {names[k]: float(sizes[k]) for rows in zones for k in rows},
            matrix.tolist(),
            covariance.tolist(),
            loadings,
        )

    @staticmethod
    def recorded(record: Mapping[str, Any]) -> "Synchronisation":
        """The synchronisation that an archive's `record` describes."""
        return replace(Synchronisation(**record), carry=Carry(**record["carry"]))

    def record(self) -> dict[str, Any]:
        """The fields as JSON data, for the archive to keep."""
        return asdict(self)

    def findings(self, *, moved: bool) -> list[Finding]:
        """The early assets, as the data check lists them."""
        return [Finding("moved" if moved else "lag", asset, "") for asset in self.loadings]

    def applied(
        self, history: History, resumed: int | None = None
    ) -> tuple[History, "Synchronisation"]:
        """The history with its early assets moved, and this with what it then hands on.

        No return depends on a later row. The rows from `resumed` on continue from the `carry`.
        """
        cut = len(history.dates) if resumed is None else resumed
        first, carry = self._move(history.part(periods=slice(cut)), Carry())
        rest, carry = self._move(
            history.part(periods=slice(cut, None)), carry if resumed is None else self.carry
        )
        return replace(history, returns=np.hstack([first, rest])), replace(self, carry=carry)

    def _move(self, history: History, carry: Carry) -> tuple[Floats, Carry]:
        means = []
        for zone in self.zones:
            returns, spans = _by_name(history, list(zone))
            scores = returns / np.array([self.sizes[name] for name in zone])[:, None]
            means.append(_zone_mean(scores.clip(-_BAD, _BAD), spans, np.array([*zone.values()])))
        matrices = np.array(self.moving_average), np.array(self.covariance)
        pending = _filter(np.array(means), *matrices, carry.pending)[1]
        moved, shifts = history.returns.copy(), dict(carry.shifts)
        zone_of = {name: k for k, zone in enumerate(self.zones[:-1]) for name in zone}
        for row, name in enumerate(history.assets):
            if name in zone_of and len(seen := np.flatnonzero(np.isfinite(moved[row]))):
                own = self.loadings[name] * pending[zone_of[name]]
                moved[row, seen] += np.diff(np.r_[shifts.get(name, own[seen[0]]), own[seen + 1]])
                shifts[name] = float(own[seen[-1] + 1])
        return moved, Carry(pending[:, -1].tolist(), shifts)


def _by_name(history: History, names: Sequence[str]) -> tuple[Floats, Integers]:
    own = history.select(names)
    return own.returns, np.ones(own.returns.shape, int) if own.spans is None else own.spans


def _zone_mean(scores: Floats, spans: Integers, weights: Floats) -> Floats:
    """A zone's mean score in each period, with NaN where the zone is closed.

    A return across an asset's own holiday counts only if the whole zone had that holiday.
    """
    seen = np.isfinite(scores)
    single = seen & (spans == 1)
    counted = np.where(single.any(axis=0), single, seen)
    total = np.abs(weights) @ counted
    return weights @ np.where(counted, scores, 0) / np.where(total > 0, total, np.nan)


def _moving_average(means: Floats) -> tuple[Floats, Floats]:
    """M and the covariance of e, by regressing on the last residuals until they settle."""
    count, open_ = len(means), np.isnan(means).sum(axis=0) == 0
    usable, known = open_[1:] & open_[:-1], np.nan_to_num(means)
    matrix, shocks = np.zeros((count, count)), known
    covariance = np.eye(count)
    for _ in range(30):
        covariance = shocks[:, open_] @ shocks[:, open_].T / max(open_.sum(), 1)
        covariance += 1e-9 * np.eye(count)
        found = np.zeros((count, count))
        found[:-1] = np.linalg.lstsq(shocks[:, :-1][:, usable].T, known[:-1, 1:][:, usable].T)[0].T
        found *= _LARGEST_ROOT / max(np.abs(np.linalg.eigvals(found)).max(), _LARGEST_ROOT)
        if np.abs(found - matrix).max() < 1e-3:
            break
        matrix = found
        shocks = _filter(means, matrix, covariance)[0]
    return matrix, covariance


def _filter(
    means: Floats, matrix: Floats, covariance: Floats, start: Sequence[float] = ()
) -> tuple[Floats, Floats]:
    """Each zone's e in each period, and its pending move at first and after each period.

    A closed zone's e is its expectation given the open ones', and stays pending until it opens.
    """
    count, open_ = len(means), np.isfinite(means).T
    rows = np.arange(len(open_))[:, None]
    closed_for = rows - np.maximum.accumulate(np.where(open_, rows, -1), axis=0)
    kept = (closed_for > 0) & (closed_for <= _LONGEST_CLOSURE)
    patterns, which = np.unique(open_, axis=0, return_inverse=True)
    gains = np.zeros((len(patterns), count, count))
    for gain, own in zip(gains, patterns, strict=True):
        gain[:, own] = np.linalg.solve(covariance[np.ix_(own, own)], covariance[own]).T
    gains, held = gains[which.ravel()], kept[:, :, None] * np.eye(count)
    news, known = (matrix + held) @ gains, np.nan_to_num(means.T)
    steps, inputs = held - news, np.einsum("tij,tj->ti", news, known)
    pending = [np.array(start, float) if len(start) else np.zeros(count)]
    for step, own in zip(steps, inputs, strict=True):
        pending.append(step @ pending[-1] + own)
    path = np.array(pending)
    return np.einsum("tij,tj->it", gains, known - path[:-1]), path.T
