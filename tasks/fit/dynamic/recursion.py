"""The compiled recursion of `variances`. It vectorises by taking several series side by side."""

import math

import numpy as np

from ....models.arrays import Floats, Integers
from ...compiled import inlined, kernel
from ..margins import LONGEST_CLOSURE

_RETURN = 0.002  # of the level to 1, in each period
_LANES, _FACTORS = 32, 16  # series at once, and terms that can be multiplied with no overflow
_NO_SPANS, _NO_PATH = np.zeros((0, 0), np.int64), np.zeros((0, 0))
# The rows of the scratch, which has a column for each lane.
_ALPHA, _GAMMA, _BETA, _BOUND, _DRIFT, _VARIANCE, _LEVEL, _SILENT = range(8)
_RATIO, _DOWN, _SPAN, _NEWS, _SLOPE, _VARIANCES, _KERNELS, _COST = range(8, 16)
_RATES, _SLOW_RATES, _SCORES, _INFORMATION, _ROWS = 16, 19, 22, 25, 34


def variance_paths(
    squares: Floats, fell: np.ndarray, terms: Floats, state: Floats, spans: Integers | None
) -> Floats:
    """Each period's variance. `state` is advanced in place."""
    path, rows = np.empty(squares.shape), np.arange(len(squares))
    spans = _NO_SPANS if spans is None else np.ascontiguousarray(spans, np.int64)
    _run(squares, fell, rows, terms, state, 0.0, np.zeros(squares.shape[1]), spans, path)
    return path


def likelihoods(
    squares: Floats, fell: np.ndarray, rows: Integers, terms: Floats, state: Floats, df: float,
    counts: Floats,
) -> Floats:  # fmt: skip
    """For each of the `rows`: the information in α, γ and β, and then the score and the cost.

    The likelihood is Student's with that `df`. A period counts as often as `counts` says, which is
    one same number or else 0.
    """
    sums = _run(squares, fell, rows, terms, state, df, counts, _NO_SPANS, _NO_PATH)
    return sums * (counts.max(initial=0) / 2)


def _run(
    squares: Floats, fell: np.ndarray, rows: Integers, terms: Floats, state: Floats, df: float,
    counts: Floats, spans: Integers, path: Floats,
) -> Floats:  # fmt: skip
    news = np.ascontiguousarray(squares, float), np.ascontiguousarray(fell, bool), spans
    sums = np.zeros((len(rows), 4, 4))
    own = np.ascontiguousarray(rows), np.ascontiguousarray(terms), state
    _recursion(*news, *own, float(df), counts, path, sums)
    return sums


@inlined
def _take_news(work: Floats, lanes: int) -> None:
    """Turn each square into its ratio to the variance, and that into bounded news."""
    for j in range(lanes):
        variance, span, bound = work[_VARIANCE, j], work[_SPAN, j], work[_BOUND, j]
        ratio = work[_RATIO, j] / variance
        missing, reopens = math.isnan(ratio), (work[_SILENT, j] > 0) & (span <= LONGEST_CLOSURE)
        ratio = max(1 + span * (ratio - 1), 0.0) if reopens else ratio
        damping = ratio / (bound - 2 + ratio)
        work[_RATIO, j], work[_SILENT, j] = ratio, work[_SILENT, j] + 1 if missing else 0.0
        work[_NEWS, j] = variance if missing else (bound + 1) * damping * variance
        work[_SLOPE, j] = 1.0 if missing else (bound + 1) * damping * damping
        work[_DOWN, j] = 0.5 if missing else work[_DOWN, j]


@inlined
def _count(work: Floats, lanes: int, df: float) -> None:
    """Add the period to the likelihood, its scores and its information."""
    per_room, usual = 1 / (df - 2), df / (df + 3)
    for j in range(lanes):
        seen, variance = work[_SILENT, j] == 0, work[_VARIANCE, j]
        ratio = work[_RATIO, j] * per_room if seen else 0.0
        work[_VARIANCES, j] *= variance if seen else 1.0
        work[_KERNELS, j] *= 1 + ratio
        both = 1 / ((1 + ratio) * variance) if seen else 0.0
        inverse = both * (1 + ratio)
        score, information = (df + 1) * ratio * both - inverse, usual * inverse * inverse
        for k in range(3):
            work[_SCORES + k, j] += score * work[_RATES + k, j]
            for m in range(k + 1):
                product = information * work[_RATES + k, j] * work[_RATES + m, j]
                work[_INFORMATION + 3 * k + m, j] += product


@inlined
def _move_rates(work: Floats, lanes: int) -> None:
    """Advance the derivatives of the variance and of the level in α, γ and β."""
    for j in range(lanes):
        alpha, gamma, beta, drift = (
            work[_ALPHA, j],
            work[_GAMMA, j],
            work[_BETA, j],
            work[_DRIFT, j],
        )
        news, slope, down, level = work[_NEWS, j], work[_SLOPE, j], work[_DOWN, j], work[_LEVEL, j]
        pull, kept = 1 - alpha - gamma / 2 - beta, (alpha + gamma * down) * slope + beta
        live = work[_SILENT, j] <= LONGEST_CLOSURE
        for k in range(3):
            direct = news - level if k == 0 else down * news - level / 2
            direct = work[_VARIANCE, j] - level if k == 2 else direct
            rate, slow = work[_RATES + k, j], work[_SLOW_RATES + k, j]
            work[_RATES + k, j] = direct + pull * slow + kept * rate if live else rate
            later = (1 - drift - _RETURN) * slow + drift * slope * rate
            work[_SLOW_RATES + k, j] = later if live else slow


@inlined
def _move(work: Floats, lanes: int) -> None:
    """Advance the variance and the level, unless the series has long been silent."""
    for j in range(lanes):
        alpha, gamma, beta = work[_ALPHA, j], work[_GAMMA, j], work[_BETA, j]
        variance, level, news = work[_VARIANCE, j], work[_LEVEL, j], work[_NEWS, j]
        pulled = (1 - alpha - gamma / 2 - beta) * level + beta * variance
        drifted = level + work[_DRIFT, j] * (news - level) + _RETURN * (1 - level)
        live = work[_SILENT, j] <= LONGEST_CLOSURE
        work[_VARIANCE, j] = pulled + (alpha + gamma * work[_DOWN, j]) * news if live else variance
        work[_LEVEL, j] = drifted if live else level


@kernel
def _recursion(
    squares: Floats, fell: np.ndarray, spans: Integers, rows: Integers, terms: Floats,
    state: Floats, df: float, counts: Floats, path: Floats, sums: Floats,
) -> None:  # fmt: skip
    # Only with its shape known can the compiler tell that the rows do not overlap.
    periods, work = squares.shape[1], np.empty((_ROWS, _LANES))
    for first in range(0, len(rows), _LANES):
        lanes = min(_LANES, len(rows) - first)
        for j in range(lanes):
            for k in range(_ROWS):
                work[k, j] = terms[first + j, k] if k < _VARIANCE else 0.0
            for k in range(3):
                work[_VARIANCE + k, j] = state[first + j, k]
            work[_SPAN, j] = work[_VARIANCES, j] = work[_KERNELS, j] = 1.0
        counted = 0
        for t in range(periods):
            for j in range(lanes):
                row = np.uint64(rows[first + j])
                work[_RATIO, j], work[_DOWN, j] = squares[row, t], fell[row, t]
            for j in range(lanes if len(spans) else 0):
                work[_SPAN, j] = spans[first + j, t]
            for j in range(lanes if len(path) else 0):
                path[first + j, t] = work[_VARIANCE, j]
            _take_news(work, lanes)
            if counts[t] > 0:
                _count(work, lanes, df)
                counted += 1
            if df and (counted == _FACTORS or t == periods - 1):
                for j in range(lanes):
                    logs = math.log(work[_VARIANCES, j]) + (df + 1) * math.log(work[_KERNELS, j])
                    work[_COST, j] += logs
                    work[_VARIANCES, j] = work[_KERNELS, j] = 1.0
                counted = 0
            if df:
                _move_rates(work, lanes)
            _move(work, lanes)
        for j in range(lanes):
            own = sums[first + j]
            own[3, 3] = work[_COST, j]
            for k in range(3):
                state[first + j, k], own[3, k] = work[_VARIANCE + k, j], work[_SCORES + k, j]
                for m in range(k + 1):
                    own[k, m] = own[m, k] = work[_INFORMATION + 3 * k + m, j]
