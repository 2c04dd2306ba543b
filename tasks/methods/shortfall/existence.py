"""Whether the expected loss is finite under a model, and how far out its weight lies."""

import math

import numpy as np
from scipy import special

from ....models.arrays import Floats
from ....models.dynamics import ONE_PERIOD, Horizon
from ....models.errors import InputError, name_list
from ....models.margins import Lognormal, Normal
from ....models.measures.shortfall.curves import Growth
from ....models.measures.shortfall.loss import Loss
from ....models.portfolio import Portfolio
from .quadrature import Quadrature

_OUTERMOST_SHARE = 1e-7


def check_moments(loss: Loss, portfolio: Portfolio, horizon: Horizon = ONE_PERIOD) -> None:
    """Refuse a loss that grows faster than a margin's tail falls."""
    if loss.custom is not None or horizon.bound is not None:
        return
    gains, losses = portfolio.tail_indices()
    if horizon.periods > 1 and portfolio.model.garch:
        gains = losses = np.minimum(gains, losses)  # either makes later losses large
        if loss.exponential:
            raise InputError(
                "the expected loss is infinite, because GARCH paths have no exponential moment. "
                "Use a loss function that grows more slowly, or `compound` with `max_return`."
            )
    down, up = np.array([curve.orders for curve in loss.own]).T
    margins = portfolio.model.margins.values()
    if portfolio.linear:
        heavy = [isinstance(margin, Lognormal) for margin in margins] & (portfolio.exposures > 0)
    elif (heavy := not all(isinstance(margin, Normal) for margin in margins)) and loss.exponential:
        raise InputError(
            "the exponential loss of groups, paths or margins with atoms is known to have a mean "
            "only if all margins are normal. Use a loss function that grows more slowly."
        )
    unbounded = np.isinf(up) & (np.isfinite(losses) | heavy)
    for wrong, lacks in (
        (unbounded, "exponential moment"),
        ((gains <= down) | ((losses <= 1) & (up > 0)), "mean"),
        ((losses <= up) & np.isfinite(up), "variance"),
    ):
        if wrong.any():
            raise InputError(
                f"the expected loss is infinite, because the loss of {_names(portfolio, wrong)} "
                f"has no {lacks}. Use a loss function that grows more slowly."
            )


def depths(loss: Loss, portfolio: Portfolio, quadrature: Quadrature, allocation: Floats) -> Floats:
    """For each position, −log₂ of the tail probability beyond which half of its own term lies.

    It refuses a term whose weight still lies at the last nodes.
    """
    x, size = quadrature.nodes - allocation, len(allocation)
    with np.errstate(all="ignore"):
        if loss.custom is None:
            values = loss.own_at(np.vstack([x, np.zeros(size)]), 0, 1)[0]
            values = values[:-1] - values[-1]
        else:
            along = [
                loss.custom.values(np.outer(x[:, k], axis)) for k, axis in enumerate(np.eye(size))
            ]
            values = np.column_stack(along) - loss.custom.values(np.zeros((1, size)))
        masses = np.where(quadrature.weights > 0, quadrature.weights * np.abs(values), 0)
        usable = quadrature.weights > 0
        ranks = np.minimum(np.cumsum(usable, axis=0), np.cumsum(usable[::-1], axis=0)[::-1])
        outer = np.sum(masses * (ranks <= 4), axis=0)
        wrong = ~np.isfinite(masses).all(axis=0) | (outer > _OUTERMOST_SHARE * masses.sum(axis=0))
    if wrong.any():
        raise InputError(
            f"the expected loss is infinite for {_names(portfolio, wrong)}, or lies too far in the "
            "tail to compute. Use a loss function that grows more slowly, or for an exponential "
            "one state the exposures in larger units."
        )
    beyond = np.cumsum((masses * (x > 0))[::-1], axis=0)[::-1]
    halfway = quadrature.logits[np.maximum((beyond > beyond[0] / 2).sum(axis=0) - 1, 0)]
    return -special.log_expit(-halfway) / math.log(2)


def joint_growth_warnings(loss: Loss, portfolio: Portfolio, quadrature: Quadrature) -> list[str]:
    """Refuse exp(Σx) where the losses' tails together make its mean infinite; warn where they may.

    Far out, each loss is its share × −log of its tail probability.
    """
    if not isinstance(loss.whole, Growth):
        return []
    last = (quadrature.weights > 0).cumsum(axis=0).argmax(axis=0)
    columns, copula = np.arange(len(last)), portfolio.model.copula
    rises = quadrature.nodes[last, columns] - quadrature.nodes[last - 8, columns]
    earlier = quadrature.nodes[last - 32, columns] - quadrature.nodes[last - 40, columns]
    shares = rises / (quadrature.logits[last] - quadrature.logits[last - 8])
    before = earlier / (quadrature.logits[last - 32] - quadrature.logits[last - 40])
    shares = np.where(shares > 0.9 * before, shares, 0)  # a lighter tail than exponential has none
    signs = np.sign(portfolio.exposures)
    if shares.sum() < 1 - 1e-9:
        return []
    together, most = copula.joint_growth(shares, signs)
    if together >= 1 - 1e-9:
        raise InputError(
            "the expected loss is infinite, because the positions' large losses come together and "
            "their sum has no exponential moment. State the exposures in larger units."
        )
    return [
        "The sum of the losses may have no exponential moment. Do not trust the result."
    ] * bool(most >= 1)


def _names(portfolio: Portfolio, chosen: np.ndarray) -> str:
    return name_list([portfolio.columns[k] for k in np.flatnonzero(chosen)])
