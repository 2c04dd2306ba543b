"""Draws and Markov moves under the skew-t copula, whose N is normal given a hidden Z > 0."""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import cast

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ....models.copulas import SkewTCopula
from ....models.copulas.base import FARTHEST_LOGIT
from ....models.copulas.skew_latent import SkewLatent, log_tilt, tilt_slopes
from ....models.copulas.skew_t import slant_of
from ....models.portfolio import Portfolio
from ..latents import Latent, LatentGroups
from ..markov import updates
from ..markov.moves import SiteArrays
from ..sampler import Latents, Tabulation
from .moves import EllipticalMoves
from .normals import move_normals, with_opposites
from .sampler import EllipticalSampler
from .tilt import hazards

_FEW_LOGITS = 2
_KNOTS = np.linspace(-6, 6, 161)  # in asinh of half the logit


class SkewedSampler(EllipticalSampler):
    """Draws under the skew-t copula. One with Z < 0 is turned round, so none is lost."""

    def __init__(
        self, portfolio: Portfolio, copula: SkewTCopula, *, table: Tabulation = "fine"
    ) -> None:
        super().__init__(portfolio, copula, table=table)
        self._of_margins: dict[Hashable, Floats] = {}  # which all of its copies share

    @property
    def skew(self) -> Floats:
        """The correlation of Z with each coordinate of N."""
        return cast(SkewTCopula, self.copula).skew

    @property
    def slant(self) -> Floats:
        return slant_of(self.skew, self._regression)

    def quantiles(self, logits: Floats) -> Floats:
        if len(logits) > _FEW_LOGITS:
            return super().quantiles(logits)
        if logits.tobytes() not in self._of_margins:  # every pilot at one level asks for the same
            self._of_margins[logits.tobytes()] = super().quantiles(logits)
        return self._of_margins[logits.tobytes()].copy()

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        normals, scales = super().points(rng, count)
        hidden = normals @ self.slant.astype(np.float32) + rng.standard_normal(count)
        normals *= np.where(hidden < 0, np.float32(-1), np.float32(1))[:, None]
        return Latents(normals, scales)

    def points_given(
        self, rng: np.random.Generator, positions: Integers, logits: Floats
    ) -> Latents:
        count, skews = len(logits), self.skew[positions]
        given = self._quantiles_of(positions, logits)
        roots, wanted = self._hidden_given(rng, given, skews)
        normals = self.normals.draw(rng, count)
        own = normals[np.arange(count), positions]
        gaps, pushes = _moves(given * roots - own, wanted - self._hidden(normals, rng), skews)
        normals += gaps[:, None].astype(np.float32) * self.single_correlation[positions]
        normals += np.outer(pushes.astype(np.float32), self.skew.astype(np.float32))
        return Latents(normals, 1 / roots)

    def law_along(self, direction: Floats) -> Latent:
        return SkewLatent(self.copula.mixing_df, float(direction @ self.skew))

    def points_along(
        self, rng: np.random.Generator, direction: Floats, readings: Floats, alike: int = 1
    ) -> Latents:
        skew, normals = direction @ self.skew, self.normals.draw(rng, len(readings) // alike)
        own, hidden = normals @ direction.astype(np.float32), self._hidden(normals, rng)
        roots, wanted = self._hidden_given(rng, readings, skew, alike)
        moves = _moves(
            readings * roots - with_opposites(own, alike),
            wanted - with_opposites(hidden, alike),
            skew,
        )
        movers = np.array([self.mover(direction), self.skew])
        return Latents(move_normals(normals, np.column_stack(moves), movers), 1 / roots)

    def scales_behind(self, points: Floats, rng: np.random.Generator) -> Floats:
        return self.mixture_given(points, rng)[0]

    def log_density(self, points: Floats, gradient: Floats | None = None) -> Floats:
        pulls, df = points @ self.precision, self.copula.mixing_df
        squares = np.einsum("ij,ij->i", points, pulls)
        if gradient is not None:
            along, outward = tilt_slopes(points @ self.slant, squares, df, self.size)
            np.multiply(pulls, (outward - (df + self.size) / (df + squares))[:, None], gradient)
            gradient += np.outer(along, self.slant)
        return self.log_density_at(squares, points)

    def log_density_at(self, squares: Floats, points: Floats) -> Floats:
        tilts = log_tilt(points @ self.slant, squares, self.copula.mixing_df, self.size)
        return super().log_density_at(squares, points) + tilts

    def logits_of(self, positions: Integers, points: Floats) -> Floats:
        logits = SkewLatent(self.copula.mixing_df, self.skew[positions]).logit(points)
        return np.clip(logits, -FARTHEST_LOGIT, FARTHEST_LOGIT)

    def likeliest(self, directions: Floats, tails: Floats) -> tuple[Floats, Floats]:
        skews = directions @ self.skew
        reaches = SkewLatent(self.copula.mixing_df, skews).at_logit(-special.logit(tails))
        spreads = np.sqrt(1 - skews**2)
        pushes = hazards(skews * reaches / spreads) / spreads
        across = (self._regression - skews[:, None] * directions) * pushes[:, None]
        centres = reaches[:, None] * directions + across
        distances = np.sqrt(np.sum(centres * (centres @ self.correlation), axis=1))
        return centres / np.maximum(distances, 1e-9)[:, None], distances

    def normals_behind(self, points: Latents, rng: np.random.Generator) -> Floats:
        means = points.base @ self._regression.astype(np.float32)
        log_tails = special.log_ndtr(means / self._hidden_deviation)
        uniforms = log_tails - rng.standard_exponential(len(means))
        hidden = means - self._hidden_deviation * special.ndtri_exp(uniforms)
        return np.column_stack([points.base, hidden.astype(np.float32)])

    def mixture_given(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draws of 1/√V and of Z/√V given the latent vectors."""
        freedom = self.copula.mixing_df + self.size
        squares = self.copula.mixing_df + np.einsum("ij,ij->i", points, points @ self.precision)
        centres = points @ self._regression
        widths = self._hidden_deviation * np.sqrt(squares / freedom)
        surprise = _t_above(rng.random(len(points)), freedom, -centres / widths)
        squares *= 1 + surprise**2 / freedom
        scales = np.sqrt(squares / rng.chisquare(freedom + 1, len(points)))
        return scales, centres + widths * surprise

    def _hidden(self, normals: Floats, rng: np.random.Generator) -> Floats:
        """Z of either sign, given N."""
        noise = self._hidden_deviation * rng.standard_normal(len(normals))
        return normals @ self._regression.astype(np.float32) + noise

    def _hidden_given(
        self, rng: np.random.Generator, given: Floats, skews: Floats, alike: int = 1
    ) -> tuple[Floats, Floats]:
        """√V and Z, given readings with those skews. So many neighbours share random numbers."""
        df, count = self.copula.mixing_df, len(given) // alike
        lengths = np.hypot(math.sqrt(df), given)
        widths = lengths * np.sqrt((1 - skews**2) / (df + 1))
        surprise = _t_above(rng.random(count).repeat(alike), df + 1, -skews * given / widths)
        squares = rng.chisquare(df + 2, count).repeat(alike)
        roots = np.sqrt(squares / (1 + surprise**2 / (df + 1))) / lengths
        return roots, (skews * given + widths * surprise) * roots

    def _quantiles_of(self, positions: Integers, logits: Floats) -> Floats:
        """One coordinate's quantile for each logit, by a spline that is good to six digits."""
        from scipy.interpolate import CubicSpline  # slow to import

        if "spline" not in self._of_margins:
            values = np.arcsinh(self.quantiles(2 * np.sinh(_KNOTS)))
            self._of_margins["spline"] = CubicSpline(_KNOTS, values).c
        places = np.arcsinh(logits / 2).clip(_KNOTS[0], _KNOTS[-1])
        cells = np.searchsorted(_KNOTS[1:-1], places)
        return np.sinh(
            np.polyval(self._of_margins["spline"][:, cells, positions], places - _KNOTS[cells])
        )

    @property
    def _regression(self) -> Floats:
        return self._once("regression", lambda: self.times_inverse(self.skew))

    @property
    def _hidden_deviation(self) -> float:
        return math.sqrt(1 - self.skew @ self._regression)

    def _laws(self, size: int) -> list[Latent]:
        return [SkewLatent(self.copula.mixing_df, skew) for skew in self.skew.tolist()]

    def _group_columns(self, portfolio: Portfolio) -> LatentGroups:
        return [(SkewLatent(self.copula.mixing_df, self.skew), np.arange(len(self.skew)))]


class SkewedMoves(EllipticalMoves):
    """Given V and Z, the latent vector is normal about skew × Z/√V."""

    def update_sites(
        self, arrays: SiteArrays, rng: np.random.Generator, *, metropolized: bool
    ) -> float:
        sampler, points = cast(SkewedSampler, self.sampler), arrays[2]
        scales, shifts = sampler.mixture_given(points, rng)
        pulls = (points - np.outer(shifts, sampler.skew)) @ self._precision
        updates.update_elliptical(*arrays, self._rows, pulls.astype(self._rows.dtype), scales, rng)
        return 1.0

    def _tilts(self, points: Floats) -> Floats:
        sampler = cast(SkewedSampler, self.sampler)
        squares = np.einsum("ij,ij->i", points, points @ sampler.precision)
        return log_tilt(points @ sampler.slant, squares, sampler.copula.mixing_df, sampler.size)

    @cached_property
    def _precision(self) -> Floats:
        slant = cast(SkewedSampler, self.sampler).slant
        return self.sampler.precision + np.outer(slant, slant)


def _moves(own: Floats, hidden: Floats, skews: Floats) -> tuple[Floats, Floats]:
    """The multiples of a reading's mover and of the skew that change it and Z by so much."""
    pushes = (hidden - skews * own) / (1 - skews**2)
    return own - pushes * skews, pushes


def _t_above(uniforms: Floats, df: float, bounds: Floats) -> Floats:
    tails = special.stdtr(df, -bounds) * (1 - uniforms)
    return np.maximum(-special.stdtrit(df, tails.clip(1e-300, 1 - 1e-16)), bounds)
