"""Assets that others nearly replicate: an index, a second share class, a tenor between two more.

A copula would blur such a relation, since each asset has a volatility and a tail of its own. So the
asset is modelled as its replica plus a residual, and only the residual is fitted. The asset that
the others explain best goes first, and the rest are then searched again without it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage

from ....models.arrays import Floats, Integers
from ..resample import Resample

_LATEST, _FEWEST, _SMOOTHING = 1000, 120, 5  # periods
_SHARED = 0.6  # of the periods: those that the assets which are searched must all have
# The share of an asset's variance that its replica may leave. The second is for a leg of another's.
_TIGHT, _BESIDE_TIGHT = 0.1, 0.25
_MAIN_LEG = 0.3  # the least weight of such a leg, in standard deviations
_MOST_LEGS, _SURE = 60, 20  # the second is the squared t statistic that a further leg needs
_WORTH_ALL = 0.6  # of a few legs' residual variance: below it, all the assets are legs
_TIED, _EXACT = 1.001, 1e-10  # a ratio of variances, and a share of one
_NAMED = 4  # legs, in a replica's text
_ROUNDING = 1e-7  # of an asset's deviation


@dataclass(frozen=True)
class Links:
    """The linked assets' rows, each with its replica's weights on assets that are linked later."""

    rows: Integers
    weights: Floats  # by link and asset

    @staticmethod
    def find(returns: Floats, spans: Integers | None, classes: Sequence[str]) -> "Links":
        """The links among these distinct series, each within one risk class.

        Over a horizon a price may compound, and then its legs do, which a yield must not.
        """
        recent, links = _recent(returns, spans), {}
        for name in dict.fromkeys(classes):
            members = np.flatnonzero(np.array(classes) == name)
            rows, values = _complete(recent[members])
            if len(rows) < 2 or values.shape[1] < _FEWEST:
                continue
            values = values - values.mean(axis=1, keepdims=True)
            rows, sizes = members[rows], np.linalg.norm(values, axis=1)
            for k, own in _search(values / sizes[:, None]).items():
                links[rows[k]] = np.bincount(rows, own * sizes[k] / sizes, len(returns))
        weights = np.reshape([*links.values()], (len(links), len(returns)))
        return Links(np.array([*links], int), weights)

    def by_asset(self, originals: Integers, series_of: Integers) -> "Links":
        """The links of all the assets, if these are of the `originals`, which others duplicate."""
        links, rows = np.nonzero(self.rows[:, None] == series_of)
        weights = np.zeros((len(rows), len(series_of)))
        weights[:, originals] = self.weights[links]
        return Links(rows, weights)

    def residuals(self, returns: Floats, spans: Integers | None) -> Floats:
        """The returns, less each linked asset's replica. NaN where a leg covers other periods."""
        found = returns.copy() if len(self.rows) else returns
        for row, weights in zip(self.rows.tolist(), self.weights, strict=True):
            legs = np.flatnonzero(weights)
            own = returns[row] - weights[legs] @ returns[legs]
            own[np.abs(own) < _ROUNDING * (np.abs(weights[legs]) @ np.abs(returns[legs]))] = 0
            found[row] = own if spans is None else np.where(_alike(spans, row, legs), own, np.nan)
        return found

    def refitted(self, returns: Floats, spans: Integers | None, resample: Resample) -> "Links":
        """The weights of the same legs on a resample, where they are few enough for half of it."""
        if not len(self.rows):
            return self
        weights, recent = self.weights.copy(), _recent(returns, spans)
        periods = resample.of(np.arange(returns.shape[1])[None])[0] - returns.shape[1]
        periods = periods[periods >= -recent.shape[1]]
        for row, own in zip(self.rows.tolist(), weights, strict=True):
            legs = np.flatnonzero(own)
            values = recent[np.ix_(np.r_[row, legs], periods)]
            seen = np.isfinite(values).all(axis=0)
            if 10 * len(legs) < seen.sum():
                values = values[:, seen] - values[:, seen].mean(axis=1, keepdims=True)
                own[legs] = np.linalg.lstsq(values[1:].T, values[0])[0]
        return replace(self, weights=weights)

    def replicas(self, assets: Sequence[str]) -> list[str]:
        """Each asset's replica in words, such as "0.52 A + 0.48 B", or nothing if it has none."""
        texts = [""] * len(assets)
        for row, weights in zip(self.rows.tolist(), self.weights, strict=True):
            legs = np.argsort(-np.abs(weights), kind="stable")[: np.count_nonzero(weights)]
            terms = [f"{weights[k]:.3g} {assets[k]}" for k in legs[:_NAMED]]
            terms += [f"{len(legs) - _NAMED} more"] * (len(legs) > _NAMED)
            texts[row] = " + ".join(terms).replace("+ -", "- ")
        return texts

    def loadings(self) -> Floats:
        """Each linked asset on the residuals and on the assets that are not linked."""
        found, places = np.zeros(self.weights.shape), self.rows
        for link in reversed(range(len(places))):
            found[link] = self.weights[link]
            found[link, places] = 0
            found[link] += self.weights[link, places] @ found
            found[link, places[link]] = 1
        return found


def _recent(returns: Floats, spans: Integers | None) -> Floats:
    """The latest returns over their common volatility, so that a crisis alone makes no link."""
    recent = returns[:, -_LATEST:]
    recent = recent if spans is None else np.where(spans[:, -_LATEST:] > 1, np.nan, recent)
    recent = recent * (np.fmax.reduce(recent, axis=1) > np.fmin.reduce(recent, axis=1))[:, None]
    seen, squares = np.isfinite(recent), np.nan_to_num(recent) ** 2
    squares *= (seen.sum(axis=1) / np.maximum(squares.sum(axis=1), 1e-300))[:, None]
    common = squares.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    return recent / np.sqrt(ndimage.gaussian_filter1d(common, _SMOOTHING) + 0.1)


def _alike(spans: Integers, row: int, legs: Integers) -> np.ndarray:
    return (spans[legs] == spans[row]).all(axis=0)


def _complete(returns: Floats) -> tuple[Integers, Floats]:
    """As many moving series as share most of the periods, and their returns in those."""
    seen = np.isfinite(returns)
    shared, rows = np.ones(seen.shape[1], bool), []
    fewest = max(_SHARED * np.median(seen.sum(axis=1)), _FEWEST)
    for row in np.argsort(-seen.sum(axis=1), kind="stable").tolist():
        if np.count_nonzero(shared & seen[row]) >= fewest:
            shared &= seen[row]
            rows.append(row)
    values = returns[np.ix_(rows := np.sort(np.array(rows, int)), shared)]
    moving = np.count_nonzero(values, axis=1) > values.shape[1] / 2
    return rows[moving], values[moving]


def _search(values: Floats) -> dict[int, Floats]:
    """Each link's weights, in the order in which they were found. The rows have unit length."""
    open_, pulls, gaps, share = _regressions(values)
    free, limits, links = np.ones(len(values), bool), np.full(len(values), _TIGHT), {}
    tried, places = np.zeros(len(open_), bool), np.arange(len(open_))
    while free.sum() > 1:
        own = np.maximum(pulls[places, open_], 1e-300)
        left = np.linalg.norm(gaps, axis=1) ** 2 / np.where(tried, 1, own) ** 2 / (1 - share) ** 2
        if not (wanted := ~tried & (left < limits[open_])).any():
            break
        # The two of a pair explain each other equally well, and rounding must not choose.
        best = wanted & (left <= _TIED * left[wanted].min() + _EXACT)
        row = int(open_[k := best.argmax()])
        free[row], tried[k] = False, True
        links[row], rest = _few_legs(values, row, free)
        if left[k] < _WORTH_ALL * rest and rest > _ROUNDING**2:
            links[row] = -pulls[k] / own[k] * free
        elif rest < limits[row]:
            limits[(rest < _TIGHT) & (np.abs(links[row]) > _MAIN_LEG)] = _BESIDE_TIGHT
        else:
            free[row] = True
            del links[row]
            continue
        ratios = pulls[:, [row]] / own[k]
        pulls, gaps = pulls - ratios * pulls[k], gaps - ratios * gaps[k]
    return links


def _regressions(values: Floats) -> tuple[Integers, Floats, Floats, float]:
    """Ridge regressions of each series on all the others, of which those that may be tight.

    Returns their rows; their rows of the inverse Gram matrix; those times the values, which are the
    residuals over the diagonal; and the share of the periods that a regression uses up.
    """
    size, count = values.shape
    ridge = 0.3 * min(size / count, 1) ** 3 + 1e-9
    gram = values @ values.T if size <= count else values.T @ values
    inverse = linalg.inv(gram + ridge * np.eye(len(gram)), assume_a="pos", check_finite=False)
    gaps = inverse @ values if size <= count else values @ inverse
    fitted = np.sum(gaps * values, axis=1)
    own, share = (1 - fitted) / ridge if size > count else np.diag(inverse), fitted.sum() / count
    rows = np.flatnonzero(
        np.linalg.norm(gaps, axis=1) < math.sqrt(_BESIDE_TIGHT) * own * (1 - share)
    )
    if size <= count:
        return rows, inverse[rows], gaps[rows], share
    pulls = ((rows[:, None] == np.arange(size)) - gaps[rows] @ values.T) / ridge
    return rows, pulls, gaps[rows], share


def _few_legs(values: Floats, row: int, free: np.ndarray) -> tuple[Floats, float]:
    """Weights by forward selection, and the share of the variance that they leave."""
    (size, count), rest, legs = values.shape, values[row].copy(), []
    basis, room = np.zeros((0, count)), np.where(free, 1.0, 0.0)
    while len(legs) < min(_MOST_LEGS, count // 5) and rest @ rest > _ROUNDING**2:
        gains = (values @ rest) ** 2 / np.where(room > 1e-10, room, np.inf)
        if gains[best := int(gains.argmax())] * (count - len(legs)) <= _SURE * (rest @ rest):
            break
        new = values[best] - (basis @ values[best]) @ basis
        basis = np.vstack([basis, new / np.linalg.norm(new)])
        rest -= (rest @ basis[-1]) * basis[-1]
        room -= (values @ basis[-1]) ** 2
        legs.append(best)
    weights = np.zeros(size)
    weights[legs] = np.linalg.lstsq(values[legs].T, values[row])[0] if legs else []
    return weights, float(rest @ rest) / (1 - len(legs) / count) ** 2
