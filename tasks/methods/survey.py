"""Weighted years of an assembled portfolio, for the figures that need no crisis event."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...models.arrays import Floats
from ...models.cessions import Cessions, Events
from ...models.measures.discrete import discrete_risk
from ...models.measures.risk import RiskMeasure
from ...models.portfolio import Portfolio
from ...models.positions import Position
from ..simulate.accounts.catalogues import Years
from ..simulate.accounts.ladders import Ladders
from ..simulate.accounts.sampler import AccountSampler, loss_of
from ..simulate.constructions import unit_sampler

SECTIONS, _YEARS = 16, 8192  # independent sections, and the years in each
_DEPTH = 12  # rungs, which reach a year in 4,000


class Section(NamedTuple):
    """Some years, with their weights, their events and what covers pay in them."""

    weights: Floats
    years: Years
    cessions: Cessions
    events: Events | None

    def loss(self, position: Position) -> Floats:
        """A position's loss in each year."""
        return loss_of(position, self.years, self.cessions)


def sections(
    portfolio: Portfolio, rng: np.random.Generator, in_full: Sequence[str] = ()
) -> Iterator[Section]:
    """Independent sections of years, with the largest events of the lines `in_full`."""
    sampler = AccountSampler(portfolio, unit_sampler, in_full)
    ladders = Ladders(sampler.top.sampler, sampler.usual_rungs(sampler.top.tail_index, _DEPTH))
    for _ in range(SECTIONS):
        years = sampler.years_at(rng, latents := ladders.points(rng, _YEARS))
        yield Section(1 / ladders.density_ratios(latents), years, *years.cessions(rng))


class Means:
    """Means of some losses, with the lines' own losses as control variates."""

    def __init__(self, means: dict[str, float]) -> None:
        self._known = {line: mean for line, mean in means.items() if np.isfinite(mean)}
        self._products: list[Floats] = []

    def add(self, section: Section, losses: Floats) -> None:
        """Take in a section's losses, with a row for each."""
        excesses = (section.years.losses[line] - mean for line, mean in self._known.items())
        controls = np.array([np.ones(len(section.weights)), *excesses])
        self._products.append(controls * section.weights @ np.vstack([controls, losses]).T)

    def found(self) -> tuple[Floats, Floats]:
        """The means, and their standard errors."""
        products, count = np.array(self._products), len(self._known) + 1
        square, across = np.hsplit(products.sum(axis=0), [count])
        scales = np.sqrt(np.diag(square))[:, None] + 1e-100
        slopes = np.linalg.lstsq(square / scales / scales.T, across / scales, 1e-10)[0] / scales
        own = (products[:, 0, count:] - products[:, 0, 1:count] @ slopes[1:]) / products[:, :1, 0]
        return slopes[0], own.std(axis=0, ddof=1) / len(own) ** 0.5


def cover_means(portfolio: Portfolio, covers: Sequence[Position]) -> tuple[Floats, Floats]:
    """The mean losses of some of the portfolio's positions, and their errors."""
    means = Means({line: margin.mean for line, margin in portfolio.model.margins.items()})
    for section in sections(portfolio, np.random.default_rng(0)):
        means.add(section, np.array([section.loss(cover) for cover in covers]))
    return means.found()


def cover_risks(portfolio: Portfolio, covers: Sequence[Position], measure: RiskMeasure) -> Floats:
    """The risk of each of those by itself, to about a hundredth."""
    drawn = zip(range(SECTIONS // 4), sections(portfolio, np.random.default_rng(0)), strict=False)
    weights, *losses = np.hstack([[x.weights, *map(x.loss, covers)] for _, x in drawn])
    return np.array([discrete_risk(measure, own, weights) for own in losses])
