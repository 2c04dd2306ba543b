"""Whether chains have mixed, from the stored draws of some of them."""

import math
from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats

PROBABILITIES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


@dataclass(frozen=True)
class Mixing:
    """Diagnostics of mixing, by asset. An asset that the event fixes counts as mixed."""

    r_hat: Floats  # on ranks, as are the effective sample sizes (Vehtari et al. 2021)
    ess_bulk: Floats
    ess_tail: Floats
    autocorrelation: Floats  # at lag 1

    @staticmethod
    def of(draws: Floats, fixed: np.ndarray) -> "Mixing":
        """The diagnostics of draws by (chain, draw, asset)."""
        from arviz_stats.base.array import array_stats  # slow to import

        series = np.ascontiguousarray(np.moveaxis(draws[..., ~fixed], -1, 0), float)
        count = draws.shape[0] * draws.shape[1]
        values = np.tile([[1.0], [count], [count], [0]], len(fixed))
        with np.errstate(all="ignore"):  # chains that never move have no variance
            centred = series - series.mean(axis=(1, 2), keepdims=True)
            values[:, ~fixed] = [
                np.nan_to_num(array_stats.rhat(series), nan=99, posinf=99),
                np.nan_to_num(array_stats.ess(series, method="bulk")),
                np.nan_to_num(array_stats.ess(series, method="tail", prob=(0.05, 0.95))),
                np.nan_to_num(
                    np.mean(centred[..., 1:] * centred[..., :-1], axis=(1, 2))
                    / np.mean(centred**2, axis=(1, 2)),
                    nan=1,
                ),
            ]
        return Mixing(np.minimum(values[0], 99), *values[1:])


def disagreement(
    draws: Floats, quantiles: Floats, presample_draws: float, mixing: Mixing
) -> Floats:
    """How many standard errors each asset's draws lie from a presample with these quantiles."""
    below = (draws[..., None, :] <= quantiles).mean(axis=(0, 1))
    inverse_counts = 1 / presample_draws + 1 / np.maximum(
        np.minimum(mixing.ess_bulk, mixing.ess_tail), 1
    )
    chances = PROBABILITIES[:, None]
    # On this scale, a share's variance does not depend on its mean.
    gaps = 2 * np.abs(np.arcsin(np.sqrt(below)) - np.arcsin(np.sqrt(chances)))
    return (gaps / np.sqrt(inverse_counts)).max(axis=0)


def suspicious(size: int) -> float:
    """The disagreement that chance alone almost never gives."""
    return math.sqrt(25 + 2 * math.log(size))
