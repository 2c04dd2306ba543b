"""The allocation of the rows' own distribution, with the error of taking them as a sample.

Standard errors come from each row's influence on the estimate. That includes its pull on any VaR
that bounds the event, which acts through the mean on that boundary.
"""

import math
from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ....models.measures.risk import RiskMeasure
from ...estimate import Answer, Estimate
from ..smoothing import bandwidth
from .local_mean import LocalMean, local_mean, window_weights
from .ranking import Ranking
from .screening import Kept, Screen, is_smoothed, wants_standalone, with_total

MORE_ROWS = "Add rows, or lower the level."
_KERNEL_BIAS = (
    "Method 'kernel' is biased, because it smooths over rows around VaR, and the bias is not in "
    "the standard errors."
)
ENOUGH_ROWS = 30
_FEWEST_TO_SMOOTH = 50  # a smaller table is a list of outcomes, and no sample of a density
_HEAVY_ROW = 0.02  # a share of a distortion's weight
_FEWEST_ROWS = 2  # for any standard error at all


@dataclass(frozen=True)
class _Boundary:
    """A VaR that bounds the event, and the other conditions that a row on it must meet."""

    ranking: Ranking
    tail: float
    others: Floats  # negative where the event lies below the boundary


def solve(screen: Screen, kept: Kept) -> Answer:
    """The answer to the screen's question."""
    question = screen.question
    if question.kind == "std":
        return _standard_deviation(screen, kept)
    if question.measure.distortion:
        return _distortion_answer(screen, kept)
    ranking, shares, boundaries = _locate_event(screen, kept)
    inside = float(shares @ kept.counts)
    worth = inside * (inside / float(shares @ kept.squares))

    warnings = []
    if question.statistics:
        values, terms = _statistics(
            question.statistics, with_total(kept.losses), shares * kept.counts
        )
        deviations = _event_deviations(screen, kept, shares, boundaries, terms)
    elif question.kind == "var":
        values, deviations, warnings = _on_plane(screen, kept, ranking)
    elif question.measure.name == "gini":
        values, deviations = _gini(screen, kept, ranking)
    else:
        values = (shares * kept.counts) @ kept.losses / inside
        deviations = _event_deviations(screen, kept, shares, boundaries, kept.losses)

    fewest = min(
        [worth] * (question.kind != "var" or bool(question.statistics))
        + [*screen.rows * question.tails]
    )
    fewest = min([fewest, *(worth * s.tails[-1] for s in question.statistics if s.levels)])
    squares = np.sum(deviations**2, axis=1)
    if fewest < ENOUGH_ROWS - 1e-6:
        warnings.append(
            f"Only {fewest:.3g} of the {screen.listed:,} rows lie beyond the level or in the "
            f"event, too few to trust the result or its standard errors. {MORE_ROWS}"
        )
    elif question.kind != "var" and squares.max() > squares.sum() / 2:
        warnings.append(
            "One row accounts for most of the error. The tail may have no variance, and then the "
            "standard errors are too small. Check that row, and add more."
        )
    if question.net_of_mean:
        # The error of the means has next to no correlation with that of a tail.
        values, noise = values - screen.means[: len(values)], _roots(kept.influence) / screen.rows
        deviations = np.vstack([deviations, with_total(noise)[:, : len(values)]])
    several = screen.rows != screen.listed and np.count_nonzero(shares) >= _FEWEST_ROWS
    deviations = _compress(deviations) * (1 if several or fewest > _FEWEST_ROWS - 1e-6 else np.nan)
    estimate = Estimate(values, deviations, np.zeros(len(values)), not question.statistics)
    diagnostics: dict[str, float] = {"effective_draws": int(worth + 1e-6)}
    if question.event is not None:
        diagnostics["event_probability"] = inside / screen.rows
    return Answer(estimate, tuple(warnings), diagnostics, screen.listed, _standalone(screen, kept))


def point_estimate(screen: Screen, kept: Kept, width: float = 0) -> Floats:
    """The estimate alone, from kept rows with any counts. For `std` they must be all the rows.

    `width` is that of the window over which VaR contributions are smoothed, if they are.
    """
    question, counts = screen.question, kept.counts
    if question.kind == "std":
        centred = kept.losses - counts @ kept.losses / counts.sum()
        covariances = (counts * centred.sum(axis=1)) @ centred / counts.sum()
        return covariances / (math.sqrt(max(covariances.sum(), 0)) or 1)
    if question.measure.distortion:
        return _rank_totals(screen, kept).weights(question.measure) @ kept.losses
    ranking, shares, _ = _locate_event(screen, kept)
    if question.statistics:
        return _statistics(question.statistics, with_total(kept.losses), shares * counts)[0]
    if screen.kernel:
        return _on_plane(screen, kept, ranking)[0]
    if width and (weights := window_weights(ranking, question.tails[0], width)) is not None:
        return weights @ kept.losses
    if question.event is None:
        return ranking.weights(question.measure) @ kept.losses
    return (shares * counts) @ kept.losses / (shares @ counts)


def window_of(screen: Screen, kept: Kept) -> LocalMean | None:
    """The smoothed VaR contributions, if the question asks for them and the rows allow them."""
    if not is_smoothed(screen.question) or screen.listed < _FEWEST_TO_SMOOTH:
        return None
    ranking, tail = _rank_totals(screen, kept), float(screen.question.tails[0])
    return local_mean(ranking, tail, kept.losses, kept.squares, _var_error(screen, ranking))


def _var_error(screen: Screen, ranking: Ranking) -> float:
    tail = float(screen.question.tails[0])
    chance = tail * (1 - tail) + tail**2 * max(screen.square / screen.rows - 1, 0)
    return ranking.sparsity(tail) * math.sqrt(chance / screen.rows)


def _locate_event(screen: Screen, kept: Kept) -> tuple[Ranking, Floats, list[_Boundary]]:
    """The rows ranked by their total, and the event among them."""
    if not len(kept.counts):
        raise _unreached_error(screen)
    ranking = _rank_totals(screen, kept)
    shares, boundaries = _event(screen, kept, ranking)
    if not shares @ kept.counts:
        raise _unreached_error(screen)
    return ranking, shares, boundaries


def _rank_totals(screen: Screen, kept: Kept) -> Ranking:
    rounding = 1e-13 * np.abs(kept.losses).sum(axis=1)
    return Ranking(kept.losses.sum(axis=1), kept.counts, screen.rows, rounding)


def _roots(matrix: Floats) -> Floats:
    """Rows that have this product matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def _distortion_answer(screen: Screen, kept: Kept) -> Answer:
    question, ranking, losses = screen.question, _rank_totals(screen, kept), kept.losses
    assert question.measure.distortion is not None
    means, weights = screen.means[:-1] * question.net_of_mean, ranking.weights(question.measure)
    influence = ranking.distorted_influence(question.measure.distortion, losses - screen.means[:-1])
    influence -= losses * question.net_of_mean
    deviations = _compress(_centred_deviations(screen, kept, influence / screen.rows))
    estimate = Estimate(weights @ losses - means, deviations, np.zeros(len(means)))
    worst = int(ranking.values.argmax())
    warning = (
        f"The worst row has {weights[worst]:.1%} of the measure's weight, so losses beyond all of "
        "the rows would matter. The result may be too low: add rows, or distort less."
    )
    doubtful = weights[worst] > _HEAVY_ROW and kept.counts[worst] ** 2 < 2 * kept.squares[worst]
    own = (Ranking(x, kept.counts, screen.rows).weights(question.measure) @ x for x in losses.T)
    standalone = np.array(list(own)) - means if wants_standalone(question) else None
    return Answer(estimate, (warning,) * bool(doubtful), {}, screen.listed, standalone)


def _unreached_error(screen: Screen) -> InputError:
    return InputError(
        f"none of the {screen.listed:,} rows falls in the event. Loosen its constraints."
    )


def _standard_deviation(screen: Screen, kept: Kept) -> Answer:
    deviation = math.sqrt(screen.moments[0, -1])
    scale = 1 / deviation if deviation else 0.0
    deviations = _roots(kept.influence) * scale / screen.rows
    estimate = Estimate(screen.moments[1, :-1] * scale, deviations, np.zeros(len(deviations)))
    warning = (
        f"There are only {screen.rows:.0f} rows, too few to trust the standard errors. Add rows."
    )
    warnings = (warning,) if screen.rows < ENOUGH_ROWS else ()
    return Answer(estimate, warnings, {}, screen.listed, np.sqrt(screen.moments[0, :-1]))


def _event(screen: Screen, kept: Kept, ranking: Ranking) -> tuple[Floats, list[_Boundary]]:
    """The part of each row that is in the event, and the event's estimated boundaries."""
    question, ones = screen.question, np.ones(len(kept.counts))
    tails = question.tails.tolist()
    if question.kind == "var":
        return ones * ranking.tied_at(tails[0]), []
    if question.event is None:
        boundaries = [_Boundary(ranking, tail, ones * (-1) ** k) for k, tail in enumerate(tails)]
        return ranking.shares(tails[0]) - sum(map(ranking.shares, tails[1:])), boundaries
    own = [
        (Ranking(kept.losses[:, columns].sum(axis=1), kept.counts, screen.rows), tail)
        for columns, tail in question.event.beyond
    ]
    factors = np.array(
        [*(r.shares(tail) for r, tail in own), question.event.contains_rows(kept.losses)]
    )
    boundaries = [
        _Boundary(*pair, np.delete(factors, k, 0).prod(axis=0)) for k, pair in enumerate(own)
    ]
    return factors.prod(axis=0), boundaries


def _event_deviations(
    screen: Screen, kept: Kept, shares: Floats, boundaries: list[_Boundary], terms: Floats
) -> Floats:
    """The deviations of the terms' means in the event."""
    counts = kept.counts
    inside = shares @ counts
    terms = terms - (shares * counts) @ terms / inside
    influence = shares[:, None] * terms
    for boundary in boundaries:
        ranking, tail = boundary.ranking, boundary.tail
        there, _, _ = _local_line(
            ranking, tail, ranking.neighbours(tail), boundary.others[:, None] * terms
        )
        influence -= ranking.shares(tail)[:, None] * there
    return _centred_deviations(screen, kept, influence / inside)


def _centred_deviations(screen: Screen, kept: Kept, influence: Floats) -> Floats:
    """Deviations from the kept rows' influence. That of all the other rows is zero."""
    mean = kept.counts @ influence / screen.rows
    return np.vstack(
        [
            np.sqrt(kept.squares)[:, None] * (influence - mean),
            math.sqrt(max(screen.square - kept.squares.sum(), 0)) * mean,
        ]
    )


def _local_line(
    ranking: Ranking, tail: float, weights: Floats, terms: Floats
) -> tuple[Floats, Floats, Floats]:
    """The terms' weighted regression on the ranked value: its value at VaR, slope and residuals."""
    weights = weights / weights.sum()
    offsets = ranking.offsets(tail)
    centred = offsets - weights @ offsets
    variance = weights @ centred**2
    slopes = (weights * centred) @ terms / (variance or 1)
    there = weights @ terms - slopes * (weights @ offsets)
    return there, slopes, terms - there - offsets[:, None] * slopes


def _on_plane(screen: Screen, kept: Kept, ranking: Ranking) -> tuple[Floats, Floats, list[str]]:
    question, counts, warnings = screen.question, kept.counts, []
    tail, var_error = float(question.tails[0]), _var_error(screen, ranking)
    if local := window_of(screen, kept):
        deviations = np.vstack([local.scatter, local.bias, local.slopes * var_error])
        return local.values, deviations, _noise_warnings(local.worth, kept, "near")
    near = ranking.neighbours(tail)
    values, slopes, residuals = _local_line(ranking, tail, near, kept.losses)
    if screen.kernel:
        width = bandwidth(question, math.sqrt(screen.moments[0, -1]), round(screen.rows)) or 1.0
        closeness = np.exp(
            -0.5 * np.minimum(((ranking.values - ranking.quantile(tail)) / width) ** 2, 1e3)
        )
        values, _, _ = _local_line(ranking, tail, closeness * counts, kept.losses)
        worth = (closeness @ counts) ** 2 / (closeness**2 @ kept.squares)
        warnings.append(_KERNEL_BIAS)
    else:
        values = ranking.weights(question.measure) @ kept.losses
        tied = ranking.tied_at(tail)
        worth = counts @ tied * (counts @ tied / (kept.squares @ tied))
    warnings += _noise_warnings(float(worth), kept, "at")
    if not slopes.any():  # VaR is inside a large atom. Should it leave, the shares are a fair guess
        slopes = values / values.sum() if values.sum() else np.full(len(values), 1 / len(values))
    scatter = np.sqrt(near / max(near.sum() - 2, 1) / worth)[:, None] * residuals
    return values, np.vstack([scatter, slopes * var_error]), warnings


def _noise_warnings(worth: float, kept: Kept, where: str) -> list[str]:
    warning = (
        f"VaR contributions rest on only {worth:.3g} of the rows, those {where} VaR, so they are "
        "noisy. Measures 'rvar' and 'es' use more."
    )
    return [warning] * bool(worth < ENOUGH_ROWS and kept.losses.shape[1] > 1)


def _gini(screen: Screen, kept: Kept, ranking: Ranking) -> tuple[Floats, Floats]:
    measure = screen.question.measure
    tail, weights, counts = float(measure.tails[0]), ranking.weights(measure), kept.counts
    shares, inside = ranking.shares(tail), tail * ranking.rows
    there, _, _ = _local_line(ranking, tail, ranking.neighbours(tail), kept.losses)
    above = kept.losses - there
    lower = ranking.sums_below((shares * counts)[:, None] * above)
    influence = (weights / counts)[:, None] * above - 4 * measure.loading * lower / inside**2
    return weights @ kept.losses, _centred_deviations(screen, kept, influence)


def _statistics(
    statistics: tuple[RiskMeasure, ...], columns: Floats, counts: Floats
) -> tuple[Floats, Floats]:
    """Each column's statistic in the event, and terms whose mean there moves as it does."""
    values, terms, inside = np.empty(len(statistics)), columns.copy(), counts > 0
    for k, (statistic, column) in enumerate(zip(statistics, columns.T, strict=True)):
        ranking, tails = Ranking(column[inside], counts[inside], counts.sum()), statistic.tails
        values[k] = ranking.weights(statistic) @ column[inside]
        cuts = list(map(ranking.quantile, tails))
        if statistic.name == "var":
            terms[:, k] = (column > cuts[0]) * ranking.sparsity(tails[0])
        elif statistic.levels:
            terms[:, k] = np.clip(column, cuts[0], [*cuts, np.inf][1]) / (
                tails[0] - tails[1:].sum()
            )
    return values, terms


def _standalone(screen: Screen, kept: Kept) -> Floats | None:
    if not len(screen.own_cutoffs):
        return None
    risks = []
    for above, cutoff in zip(kept.own_tails, screen.own_cutoffs, strict=True):
        values, counts = np.vstack([above, [cutoff, screen.rows - above[:, 1].sum()]]).T.copy()
        risks.append(Ranking(values, counts, screen.rows).weights(screen.question.measure) @ values)
    return np.array(risks) - screen.means[:-1] * screen.question.net_of_mean


def _compress(deviations: Floats) -> Floats:
    """No more rows than columns, with the same product matrix."""
    return np.asarray(np.linalg.qr(deviations, mode="r"))
