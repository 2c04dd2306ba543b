"""Past returns made whole, so that today's book can be run through them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...models.arrays import Floats


@dataclass(frozen=True)
class Past:
    """Returns by asset and period, with NaN where there is none. `levels` marks the changes."""

    returns: Floats
    levels: np.ndarray
    logs: np.ndarray  # marks the log returns
    apart: np.ndarray  # marks all but the prices, which neither are nor take the usual proxy

    def absent(self, periods: slice) -> np.ndarray:
        """A mask of where an asset did not trade. Within a gap its price stands."""
        seen = np.isfinite(self.returns)
        begun = np.maximum.accumulate(seen, axis=1)
        lasting = np.maximum.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
        own = seen[:, periods]
        silent = ~own.any(axis=1, keepdims=True) & (own.shape[1] > 5)  # longer than a holiday
        return ~(begun & lasting)[:, periods] | silent

    def filled(self, periods: slice, held: np.ndarray, proxies: Mapping[int, int]) -> Floats:
        """The periods' returns, with a proxy's where an asset is absent.

        The usual proxy is the mean of the `held` assets that traded, or of all if none did. What
        is no price, and has no proxy, stands still.
        """
        absent, own = self.absent(periods), np.nan_to_num(self.returns[:, periods])
        traded = ~absent & ~self.apart[:, None]
        counted = np.where((traded & held[:, None]).any(axis=0), traded & held[:, None], traded)
        usual = np.sum(own * counted, axis=0) / np.maximum(counted.sum(axis=0), 1)
        stand_ins = np.outer(~self.apart, usual)
        stand_ins[list(proxies)] = own[list(proxies.values())]
        return np.where(absent, stand_ins, own)

    def losses(self, returns: Floats, *, running: bool) -> Floats:
        """Per unit, by period and asset: in that period, or if `running`, up to its end."""
        summed = np.cumsum(returns, axis=1) if running else returns
        logs = self.logs[:, None] & ~self.levels[:, None]
        simple = np.where(logs | self.levels[:, None], 0, returns)
        grown = np.cumprod(1 + simple, axis=1) - 1 if running else simple
        grown = np.where(logs, np.expm1(summed * logs), grown) if logs.any() else grown
        return -np.where(self.levels[:, None], summed, grown).T
