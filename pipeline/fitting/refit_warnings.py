"""What refits cannot show, and when they cannot be believed."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...data.market.history import History
from ...models.combinations import weight_matrix
from ...models.errors import name_list
from ...models.holdings import Holdings
from ...tasks.estimate import Estimate
from ...tasks.fit.margins import FEWEST_FOR_VOLATILITY, Status
from ...tasks.fit.optimised import is_minimum_variance, optimism
from ...tasks.refits import ENOUGH, Refits
from .histories import filter_of
from .refitter import Refitter

_LEAST_OPTIMISM = 0.04  # below which real books that no optimiser has seen also fall
_DOUBTFUL = (0.02, 0.05)  # the optimism from which it starts to count, and from which it all does
# The share of it that the refits' own spread does not cover, and what picking calm assets adds.
_UNSHOWN, _SELECTION = 0.75, 0.035
_UNSHOWN_IF_SHRUNK, _MOST_IF_SHRUNK = 0.5, 0.04
_NOISY = 0.6  # of the refits' variance


@dataclass(frozen=True)
class BlindSpots:
    """The signs that one book has estimation error which refits cannot show."""

    optimism: float
    minimum_variance: bool
    assets_per_row: float
    shrunk: bool  # whether the model shrinks its correlations
    fallbacks: tuple[str, ...]

    @staticmethod
    def of(refitter: Refitter, holdings: Holdings) -> "BlindSpots":
        """The blind spots of these holdings. Options count by their deltas."""
        source, table, net = refitter.source, refitter.diagnostics, holdings.net_exposures
        exposures, fallbacks = np.array([net.get(asset, 0) for asset in source.assets]), ()
        dynamic = table.attrs["settings"].get("model") == "dynamic"
        if isinstance(source, History):
            fit, values = filter_of(refitter.model, table), source.returns
            residuals = fit.residuals(values, source.spans, None)
            scales = table["volatility"].values
            typical = ~np.isin(table["status"].values, (Status.CONVERGED, Status.CONSTANT))
            if dynamic:  # whose refits draw the terms and the tail that a short history is given
                measured = table["observations"].values >= FEWEST_FOR_VOLATILITY
                typical &= ~(measured & (table["status"].values == Status.SHORT))
            fallbacks = tuple(sorted(holdings.held_assets & {*table["asset"].values[typical]}))
        else:
            values = residuals = source.whole().T
            scales = np.nanstd(values, axis=1)
        spreads = np.fmax.reduce(residuals, axis=1) - np.fmin.reduce(residuals, axis=1)
        model, sizes = refitter.model, exposures * scales
        if links := model.combinations:  # whose residuals and scales are those of their own factors
            sizes = weight_matrix(model.factors.assets, model.assets, links) @ exposures * scales
        held, own = (sizes != 0) & (spreads > 0), (exposures * scales != 0) & (spreads > 0)
        return BlindSpots(
            optimism(residuals[held], sizes[held]) if held.sum() > 2 else 0.0,
            is_minimum_variance(values[own], exposures[own]),
            len(values) / refitter.rows,
            dynamic,
            fallbacks,
        )

    @property
    def stretch(self) -> float:
        """What each refit's figures are multiplied by, for the noise that the weights fitted."""
        sure = float(np.interp(self.optimism, _DOUBTFUL, (0, 1)))
        if self.shrunk:
            return 1 + sure * min(_UNSHOWN_IF_SHRUNK * self.optimism, _MOST_IF_SHRUNK)
        return 1 + sure * (_UNSHOWN * self.optimism + _SELECTION)

    def warnings(self, error: float) -> Iterator[str]:
        """The warnings that matter beside `error`, the total's relative estimation error."""
        sign = ""
        if self.optimism > max(error, _LEAST_OPTIMISM):
            sign = f"books like it are {self.optimism:.0%} more volatile on rows that are left out"
        elif self.minimum_variance and self.assets_per_row > error / 4:
            sign = "it has the least variance that these assets had, or very nearly"
        if sign:
            dynamic = ' Model "dynamic" shrinks the correlations, which removes most of this.'
            effect = "intervals reach higher for that" if self.stretch > 1 else "risk may be higher"
            yield (
                f"The book looks optimised on this same data: {sign}. Such weights have fitted the "
                f"noise, and the {effect}. Judge it on data that the optimiser did not see."
                + ("" if self.shrunk else dynamic)
            )
        if self.fallbacks:
            yield (
                f"{name_list(self.fallbacks)}: the fit rests on a fallback, whose error no refit "
                "shows. These positions' intervals are too narrow."
            )


def refit_warnings(refits: Refits, estimate: Estimate) -> Iterator[str]:
    """Warnings about refits that failed, are too few, or are noisy."""
    if refits.faults:
        cause = Counter(refits.faults.values()).most_common(1)[0][0].rstrip(".")
        effect = "They are left out, so the intervals may be too narrow."
        yield (
            f"{len(refits.faults):,} of {refits.asked:,} refits failed, most often with: {cause}. "
            + (effect if refits.usable else "Too few are left to give an estimation error.")
        )
    if not refits.usable:
        return
    if (count := len(refits.estimates)) < ENOUGH:
        yield f"With only {count} refits, the estimation errors are rough. Ask for 20."
    yield from noise_warnings(refits, estimate)


def noise_warnings(refits: Refits, estimate: Estimate) -> Iterator[str]:
    """A warning if the refits differ mostly by simulation error."""
    spread = refits.spread(estimate, lambda values: values) if refits.usable else None
    if spread and np.average(spread.noise, weights=spread.errors**2 + 1e-300) > _NOISY:
        yield (
            "The refits differ mostly by simulation error. It has been taken off, but what is "
            "left is only a rough estimation error."
        )
