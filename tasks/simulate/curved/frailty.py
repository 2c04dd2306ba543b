"""Lines under a frailty copula. Given the frailties, each moves one asset's −log E alone."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ...records import stored
from ..elliptical.tilt import Tilt
from ..frailty.sampler import FrailtySampler
from ..frailty.shared_frailty import SharedFrailty
from ..lines.base import components_at, stratified_uniforms
from ..revalued import RevaluedSampler
from .lines import CurvedLines, CurvedMixture, Lines
from .roots import Rays


class FrailtyRays(CurvedMixture):
    """The mixture of curved lines under a frailty copula."""

    frailty: Floats = stored("kernel", "kernel_setting")  # the proposal of `shared_frailty`


class FrailtyCurvedLines(CurvedLines):
    """Curved lines with a component for each asset, and one proposal for the common frailty."""

    def __init__(self, sampler: RevaluedSampler, mixture: FrailtyRays) -> None:
        super().__init__(sampler, mixture)
        self._daily: FrailtySampler = sampler.daily
        self._movements = np.diag(self._daily.steps).astype(np.float32)
        self._frailty = SharedFrailty(mixture.frailty)

    def draw(self, rng: np.random.Generator, counts: Sequence[int]) -> Iterator[Lines]:
        """Blocks of lines, stratified in the component and the frailty. Its logit is the source."""
        daily, copula = self._daily, self._daily.copula
        for count in counts:
            strata = stratified_uniforms(rng, count)
            routes, within = components_at(strata, self.shares)
            logits, weights = self._frailty.draw(np.clip(within, 0, 1 - 1e-16))
            frailties = copula.group_frailties(rng, copula.root.frailty_at(logits))[:, daily.groups]
            places = rng.gumbel(size=(count, daily.size))
            places[np.arange(count), routes] = 0
            base, scales = daily.points_at((frailties + places).T)
            rays = Rays(base, scales, self._movements, routes, self.path_terms)
            yield Lines(rays, places, None, weights, rng.random((2, count)), Tilt(), logits)

    def _read(
        self, lines: Lines, rows: Integers, places: Floats, gradients: Floats
    ) -> tuple[Floats, Floats]:
        every = lines.readings[rows]
        every[np.arange(len(rows)), lines.rays.routes[rows]] = places
        scores = self._scores(every)
        stretches = np.exp(every + np.exp(-every) - scores**2 / 2) / math.sqrt(2 * math.pi)
        return scores, gradients * self._daily.steps * stretches

    def _scores(self, places: Floats) -> Floats:
        return special.ndtri_exp(-np.exp(-places))

    def _places(self, scores: Floats) -> Floats:
        return -np.log(-special.log_ndtr(scores))
