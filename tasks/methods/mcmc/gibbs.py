"""Method `gibbs`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.events import Event
from ....models.portfolio import Portfolio
from ...question import Question
from ...records import Record, stored
from ...simulate.markov.density import Density
from ...simulate.markov.kernel import Step, trial
from ...simulate.sweeps import HIGH_RATE, SCANS, USEFUL_RATE, Sweeper
from ...tally.blocks import Weighted
from ..line.method import lines_miss
from ..options import collective_option, named_option, whole_option
from .base import ChainMethod
from .target import Target

_UPDATES = ("exact", "metropolized")
_RARE = 0.05
_FEW = 16  # positions, up to which `hmc` is the faster in an event that is rare only jointly
TARGET_AUTOCORRELATION = 0.15


@dataclass(frozen=True)
class Gibbs:
    """The Gibbs kernel, which keeps the state after every `thinning` sweeps."""

    density: Density
    event: Event
    sweeper: Sweeper
    thinning: int = 1

    def run(self, losses: Floats, weights: Floats, rng: np.random.Generator) -> Iterator[Step]:
        """Steps from these states, without end."""
        points = self.density.latent(losses)
        while True:
            losses = losses.copy()
            rates = [
                self.sweeper.sweep(self.event, points, losses, rng) for _ in range(self.thinning)
            ]
            yield Step(losses, weights, {"acceptance_rate": np.mean(rates, axis=0)})


def selection_chances(covariance: Floats) -> Floats:
    """Algorithm 5's step (2): by each loss's variance given the others.

    It is only a heuristic, and would starve a small position, so half is shared out evenly.
    """
    variances = 1 / np.diag(np.linalg.pinv(covariance, 1e-14, hermitian=True))
    return (variances / variances.sum() + 1 / len(variances)) / 2


def thinning_for(path: Floats, most: int) -> int:
    """Algorithm 5's step (4): the first lag at which the path's autocorrelation is low enough."""
    ranks = path.reshape(-1, path.shape[-1]).argsort(axis=0).argsort(axis=0).reshape(path.shape)
    standard = (ranks / ranks.max() - 0.5) * math.sqrt(12)
    for lag in range(1, most):
        if np.mean(standard[lag:] * standard[:-lag], axis=(0, 1)).max() <= TARGET_AUTOCORRELATION:
            return lag
    return most


class GibbsSettings(Record):
    """What tuning chooses for the Gibbs kernel."""

    chances: Floats = stored("asset", name="chance")  # of each site, in a random scan
    thinning: int
    renewal_rate: float | None = None


class GibbsSampler(ChainMethod[GibbsSettings]):
    """The Gibbs sampler. Options `scan`, `update`, `thinning` and `collective`."""

    name = "gibbs"
    options = (*ChainMethod.options, "scan", "update", "thinning", "collective")
    settings_type = GibbsSettings

    def check_options(self, question: Question) -> None:
        super().check_options(question)
        named_option(question, "scan", SCANS)
        named_option(question, "update", _UPDATES)
        whole_option(question, "thinning", 1, 1000)
        collective_option(question)

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        if question.kind == "var" or (
            question.event is not None and question.event.equalities.any()
        ):
            return "on a plane, no loss can change while the others stay as they are"
        archimedean = portfolio.model.copula.archimedean and len(portfolio.assets) > 1
        if question.options.get("update") == "metropolized" and not archimedean:
            return "the Metropolized update is for Archimedean copulas of two or more assets"
        return super().why_unsuitable(question, portfolio, draws)

    def preferred(self, question: Question, portfolio: Portfolio) -> bool:
        """Where two constraints are rare, `line` crosses one and mostly misses the other."""
        event = question.event
        if event is None or len(event.weights) < 2 or question.tail_indices(portfolio).min() <= 2:
            return False
        named = event.weights.any(axis=0)
        model = portfolio.model.select(np.array(portfolio.assets)[named].tolist())
        values = (model.sample(1000, 0) * portfolio.exposures[named]) @ event.weights[:, named].T
        met = (values >= event.lower) & (values <= event.upper)
        others = np.delete(met, met.sum(axis=0).argmin(), axis=1).all(axis=1)
        return bool(others.mean() < _RARE) or (
            len(portfolio.assets) > _FEW and lines_miss(question, portfolio)
        )

    def tune_kernel(
        self, target: Target, points: Weighted, starts: Floats, rng: np.random.Generator
    ) -> GibbsSettings:
        covariance = np.atleast_2d(np.cov(points.losses.T, aweights=points.weights))
        rate = target.renewal_rate(starts, rng) if collective_option(target.question) else None
        settings = GibbsSettings(
            chances=selection_chances(covariance), thinning=1, renewal_rate=rate
        )
        thinning = whole_option(target.question, "thinning", 1, 1000)
        if thinning is None and (rate or 0) < HIGH_RATE:
            path, _ = trial(self.kernel(target, settings), starts, rng, 32)
            thinning = thinning_for(path, 8 if target.sampler.size <= 64 else 2)
        return settings.replace(thinning=thinning or 1)

    def kernel(self, target: Target, settings: GibbsSettings) -> Gibbs:
        question, rate = target.question, settings.renewal_rate or 0
        sweeper = Sweeper(
            target.sampler,
            named_option(question, "scan", SCANS),
            settings.chances,
            question.options.get("update") == "metropolized",
            target.collective if collective_option(question) else None,
            target.renew if rate >= USEFUL_RATE else None,
            together=0.25 if rate >= HIGH_RATE else 1,
        )
        return Gibbs(target.density, target.event, sweeper, settings.thinning)

    def describe(self, question: Question, settings: GibbsSettings) -> dict[str, Any]:
        return {"scan": named_option(question, "scan", SCANS), "thinning": settings.thinning}
