"""The other assets' losses, drawn from the model given the losses of a few."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...models.arrays import Floats
from ...models.combinations import weight_matrix
from ...models.copulas.base import FARTHEST_LOGIT
from ...models.copulas.elliptical import upper_factor
from ...models.errors import InputError, name_list
from ...models.holdings import Holdings
from ...models.margins import Constant, StudentT
from ...models.model import Model
from ...models.portfolio import Portfolio
from ..estimate import Estimate
from ..methods.base import REPLICATES
from ..simulate.constructions import sampler_for
from .factors import covariance_of

Draw = Callable[[int], Floats]  # so many rows of losses
_VALUES = 2**24  # that are drawn, over all assets


def losses_given_shocks(
    model: Model,
    holdings: Holdings,
    given: Mapping[str, float],
    logs: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Estimate, Floats]:
    """The positions' mean losses given those of some assets, and the draws of the total.

    `logs` marks the model's assets whose margin is that of a log return. `given` are simple.
    """
    assets, factors, margins = model.assets, model.factors.assets, model.margins
    places = {asset: place for place, asset in enumerate(assets)}
    own = {a: -math.log1p(-min(x, 1 - 1e-16)) if logs[places[a]] else x for a, x in given.items()}
    random = [factor for factor in factors if not isinstance(margins[factor], Constant)]
    fixed = np.array([own.get(factor, margins[factor].mean) for factor in factors])
    logits = {a: _logit(model, a, x) for a, x in own.items() if a in random}
    free = [factor for factor in random if factor not in given]

    def revalued(drawn: Floats) -> Floats:
        losses = model.combine(drawn)
        losses[:, logs] = -np.expm1(-losses[:, logs])
        losses[:, [places[asset] for asset in given]] = [*given.values()]
        return holdings.losses_at(assets, losses)

    if not free:
        return Estimate.certain(revalued(fixed[None])[0]), np.zeros(0)
    if meanless := [asset for asset in free if min(margins[asset].tail_indices) <= 1]:
        raise InputError(f"the loss of {name_list(meanless)} has no mean. Give it a shock too.")
    part, columns = model.factors.select([*logits, *free]), model.indices(free)
    combined = {asset: x for asset, x in own.items() if asset in model.combinations}
    weights = weight_matrix(factors, [*combined], model.combinations)
    slopes = _slopes(part, len(logits), weights[columns]) if combined else weights[columns].T
    latent = part.copula.latent_correlation(len(part.assets))
    known = np.array(list(logits.values()))
    draw = _in_turn(part, known, rng) if latent is None else _at_once(part, latent, known, rng)
    count = int(np.clip(_VALUES / len(part.assets) ** (2 if latent is None else 1), 2**13, 2**17))
    means, totals = [], []
    for _ in range(REPLICATES):
        losses, drawn = np.tile(fixed, (count // REPLICATES, 1)), draw(count // REPLICATES)
        losses[:, columns] = drawn[:, len(logits) :]
        losses[:, columns] += (np.array([*combined.values()]) - losses @ weights) @ slopes
        losses = revalued(losses)
        means.append(losses[0] + (losses - losses[0]).mean(axis=0))  # exact for a certain loss
        totals.append(losses.sum(axis=1))
    gaps = np.array(means) - means[0]
    deviations = (gaps - gaps.mean(axis=0)) / math.sqrt(REPLICATES * (REPLICATES - 1))
    values = means[0] + gaps.mean(axis=0)
    return Estimate(values, deviations, np.zeros(len(values))), np.concatenate(totals)


def _slopes(model: Model, known: int, weights: Floats) -> Floats:
    """The regression of the later factors on some sums of them, given the first so many.

    A draw that is moved by it meets the shocks to those sums. Under a normal law that is exact.
    """
    matrix = covariance_of(model, model.assets)
    across = matrix[:known, known:]
    rest = matrix[known:, known:] - across.T @ np.linalg.lstsq(matrix[:known, :known], across)[0]
    return np.linalg.lstsq(weights.T @ rest @ weights, weights.T @ rest)[0]


def _logit(model: Model, asset: str, loss: float) -> float:
    low, high = model.margins[asset].support
    if not low < loss < high:
        raise InputError(
            f"the model rules out a return of {-loss:g} for {asset}, whose loss lies between "
            f"{low:g} and {high:g}. A shock is a return, so a loss is negative."
        )
    return float(
        np.clip(model.margins[asset].logit(np.array(loss)), -FARTHEST_LOGIT, FARTHEST_LOGIT)
    )


def _in_turn(model: Model, known: Floats, rng: np.random.Generator) -> Draw:
    """Draw each coordinate given those before it, which works under any copula."""

    def draw(count: int) -> Floats:
        logits = rng.logistic(size=(count, len(model.assets)))
        logits[:, : len(known)] = known
        for place in range(max(len(known), 1), len(model.assets)):
            copula, wanted = model.copula.select(np.arange(place + 1)), logits[:, place].copy()
            logits[:, place] = copula.conditional_quantile(logits[:, : place + 1], place, wanted)
        return model.by_margin("at_logit", logits)

    return draw


def _at_once(model: Model, latent: Floats, known: Floats, rng: np.random.Generator) -> Draw:
    """A normal or t vector given some coordinates is another. A hidden one is drawn above 0."""
    size, shocks = len(model.assets), np.arange(len(known))
    sampler: Any = sampler_for(Portfolio.of(model, np.ones(size)))
    df, factor = sampler.copula.mixing_df, upper_factor(latent)
    points = sampler.quantiles(known)[shocks, shocks]
    inverse = np.linalg.pinv(latent[np.ix_(shocks, shocks)], 1e-10, hermitian=True)
    if not np.allclose(latent[np.ix_(shocks, shocks)] @ inverse @ points, points, 1e-4, 1e-4):
        raise InputError("some of these assets move as one, so the shocks conflict. Remove one.")
    given = np.r_[shocks, size : len(latent)]
    joint_inverse = np.linalg.pinv(latent[np.ix_(given, given)], 1e-10, hermitian=True)
    slopes = joint_inverse @ latent[given]

    def hidden(count: int) -> Floats:
        link, law = latent[size, shocks], StudentT(df + len(known))
        spread = (1 - link @ inverse @ link) * (df + points @ inverse @ points) / law.df
        centre, scale = link @ inverse @ points, math.sqrt(spread)
        tails = law.survival(np.array(-centre / scale)) * (1 - rng.random(count))
        return centre + scale * law.upper_quantile(tails)

    def draw(count: int) -> Floats:
        values, scales = np.tile(points, (count, 1)), np.ones(count)
        values = np.column_stack([values, hidden(count)]) if len(latent) > size else values
        if math.isfinite(df):
            squares = np.sum(values @ joint_inverse * values, axis=1)
            scales = np.sqrt((df + squares) / rng.chisquare(df + len(given), count))
        normals = rng.standard_normal((count, len(latent))) @ factor
        normals += (values / scales[:, None] - normals[:, given]) @ slopes
        return sampler.losses_at(normals[:, :size], scales)[0]

    return draw
