"""A proposal for a loan book's factors: normal laws that are each shifted along one direction.

It is fitted by expectation and maximisation, so it finds each way in which the tail can come.
"""

import numpy as np
from scipy import special

from ....models.arrays import Floats
from ...records import Record, stored
from ...tally.blocks import effective_size
from ..lines.base import components_at, stratified_uniforms

_PLAIN, _BROAD = 0.04, 0.2  # shares of the draws that keep the weights bounded
_NARROWEST, _WIDEST = 0.4, 1.1
_FEWEST_POINTS = 40  # to which a component is moved
_LEAST_SHARES = 0.1  # of all the components together


class Shifts(Record):
    """Each component's mean, in independent normals, with its spread along that and its share."""

    means: Floats = stored("shift", "normal", name="shift_mean")
    widths: Floats = stored("shift", name="shift_width")
    shares: Floats = stored("shift", name="shift_share")
    target: float = stored(name="tilt_target")  # the loss that the defaults are tilted towards
    plain: float = stored(name="plain_share", default=_PLAIN)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Points, stratified along the directions and opposed across them, and their weights."""
        directions, centres, widths, shares = self._parts()
        pairs, size = (count + 1) // 2, self.means.shape[1]
        chosen, places = components_at(stratified_uniforms(rng, pairs), shares)
        along = centres[chosen] + widths[chosen] * special.ndtri(places.clip(1e-15, 1 - 1e-15))
        own, rest = directions[chosen], rng.standard_normal((pairs, size))
        rest -= own * np.sum(own * rest, axis=1, keepdims=True)
        points = np.stack([own * along[:, None] + side * rest for side in (1, -1)], 1).reshape(
            -1, size
        )
        points = np.delete(points, rng.integers(len(points)), axis=0) if count % 2 else points
        return points, 1 / self._ratios(points).sum(axis=1)

    def fitted(self, points: Floats, weights: Floats) -> "Shifts":
        """The proposal after one step towards the law of these weighted points."""
        count, ratios = len(self.shares), self._ratios(points)
        owned = ratios[:, :count] + ratios[:, count:-1] + 1e-300
        owned *= (weights / owned.sum(axis=1))[:, None]
        means, widths = self.means.copy(), self.widths.copy()
        for k, own in enumerate(owned.T):
            if effective_size(own) >= _FEWEST_POINTS:
                means[k] = own @ points / own.sum()
                along = (points - means[k]) @ _unit(means[k])
                widths[k] = np.clip(np.sqrt(own @ along**2 / own.sum()), _NARROWEST, _WIDEST)
        shares = np.maximum(owned.sum(axis=0) / max(owned.sum(), 1e-300), _LEAST_SHARES / count)
        return self.replace(means=means, widths=widths, shares=shares / shares.sum())

    def _parts(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Directions, centres, widths and shares: of the components, broad twins and plain law."""
        directions, centres = _unit(self.means), np.linalg.norm(self.means, axis=1)
        shares = np.outer([1 - _BROAD, _BROAD], self.shares * (1 - self.plain))
        return (
            np.vstack([directions, directions, directions[:1]]),
            np.r_[centres, centres, 0],
            np.r_[self.widths, np.full(len(centres), _WIDEST), 1],
            np.r_[shares.ravel(), self.plain],
        )

    def _ratios(self, points: Floats) -> Floats:
        directions, centres, widths, shares = self._parts()
        along = points @ directions.T
        return shares / widths * np.exp((along**2 - ((along - centres) / widths) ** 2) / 2)


def _unit(vectors: Floats) -> Floats:
    """Unit vectors along these, or along the first axis for any that is zero."""
    vectors = vectors + 1e-100 * np.eye(vectors.shape[-1])[0]
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
