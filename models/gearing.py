"""How a combination's price compounds over a horizon.

One whose weights sum to about 1 is a basket that is held, as an index is: it is the sum of its
legs' compounded returns. Any other is geared, and resets its weights in every period, as a
leveraged fund or a cross rate does. Its paths run on copies of its legs, which are drawn with the
legs themselves, but are each scaled by the combination's price and not by their own.
"""

from collections.abc import Collection, Mapping

import numpy as np

from .combinations import Combinations, factors_behind, residual_of
from .dynamics import Horizon
from .errors import InputError
from .model import Model

_BASKET = 0.25  # the farthest that a basket's weights sum from 1


def is_geared(weights: Mapping[str, float]) -> bool:
    """Whether a combination resets its weights in every period."""
    legs = (x for factor, x in weights.items() if not factor.endswith(residual_of("")))
    return abs(sum(legs) - 1) > _BASKET


def with_copied_legs(
    model: Model, assets: Collection[str], compounding: Collection[str], horizon: Horizon
) -> Model:
    """The model with legs of their own for any geared `assets` whose paths would compound wrongly.

    That is where the asset compounds, or a leg does. Under a bound on returns all do.
    """
    every = model.combinations
    moved = {*compounding, *factors_behind(compounding, every)}
    geared = [
        asset
        for asset, weights in every.items()
        if asset in assets and is_geared(weights) and (horizon.bound or moved & weights.keys())
    ]
    if not geared or horizon.periods == 1:
        return model
    if (latent := model.copula.latent_correlation(len(model.margins))) is None:
        raise InputError(
            f"{geared[0]} is a geared combination, which can compound over a horizon only under a "
            "Gaussian, t or skew-t copula."
        )
    originals = {factor: factor for factor in model.margins}
    originals |= {_copy_of(leg, asset): leg for asset in geared for leg in every[asset]}
    places = model.indices([*originals.values()])
    rows = np.r_[places, len(model.margins) : len(latent)]  # with any hidden normal
    copied = {a: {_copy_of(leg, a): x for leg, x in every[a].items()} for a in geared}
    return Model(
        {factor: model.margins[leg] for factor, leg in originals.items()},
        model.copula.with_latent_correlation(latent[np.ix_(rows, rows)]),
        {factor: model.garch[leg] for factor, leg in originals.items() if leg in model.garch},
        model.factor_garch and model.factor_garch.select(places),
        {**every, **copied},
    )


def on_copied_legs(combinations: Combinations) -> Combinations:
    """The geared combinations whose factors are copies of their legs, by asset."""
    return {
        asset: weights
        for asset, weights in combinations.items()
        if all(factor.endswith(_copy_of("", asset)) for factor in weights)
    }


def _copy_of(leg: str, asset: str) -> str:
    return f"{leg} (in {asset})"
