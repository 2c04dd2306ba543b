"""Method `mc` under a model: quadrature for each margin, and draws for what joins them."""

from functools import cached_property, partial

import numpy as np

from ...models.arrays import Floats
from ...models.copulas import EllipticalCopula
from ...models.errors import InputError
from ...models.losses.loss import Loss
from ...models.portfolio import Portfolio
from ...tasks.estimate import Estimate
from ...tasks.methods.base import REPLICATES
from ...tasks.shortfall import existence, newton
from ...tasks.shortfall.draws import tilt_for
from ...tasks.shortfall.evaluation import Evaluation
from ...tasks.shortfall.fourier import correlated_pairs
from ...tasks.shortfall.quadrature import Quadrature
from ...tasks.shortfall.sampled import Probe, averaged, pooled, variance_draws
from ...tasks.tally.evidence import Arrays
from ..sampling.accuracy import Accuracy
from ..sampling.schedule import FEWEST_BATCHES
from ..sampling.stages import Sampling
from .case import Case, Compute, Findings, thin_evidence
from .draws import Draws, Held, Share

_MOST_PASSES, _MOST_GROWTH = 100, 40
_BARELY_FINITE = 2.1  # a tail index under which no tilt keeps the variance of a square finite


def default_max_draws(size: int) -> int:
    """They take about a gigabyte."""
    return min(max(3 * 10**8 // size, 10**5), 2 * 10**7)


class MonteCarlo:
    """A pilot solves the first round alone, so that the whole sample needs only a few passes."""

    def __init__(
        self, case: Case, portfolio: Portfolio, sampling: Sampling, held: Held, compute: Compute
    ) -> None:
        self.case, self.portfolio, self.findings = case, portfolio, Findings()
        self._sampling, self._held, self._compute = sampling, held, compute
        self._shares: list[Share] = []
        self._worth, self._counted = np.inf, 0

    @cached_property
    def independent(self) -> bool:
        """Whether no two positions' losses depend on one another."""
        part = self.portfolio.random
        if part is None or len(part.assets) == 1:
            return True
        copula = part.model.copula
        gaussian = isinstance(copula, EllipticalCopula) and np.isinf(copula.mixing_df)
        return gaussian and not len(correlated_pairs(part)[0])

    @cached_property
    def alone(self) -> Floats:
        """The allocation for α = 0, where quadrature can give it, and otherwise a rough one."""
        case, quadrature = self.case, self._quadrature
        start = quadrature.start(case.loss, case.threshold, case.start())
        existence.depths(case.loss, self.portfolio, quadrature, start)
        self.findings.warnings += existence.joint_growth_warnings(
            case.loss, self.portfolio, quadrature
        )
        apart = case.with_alpha(0)
        return (
            self.solve(apart, case.unshocked, start).values if apart and apart.integrable else start
        )

    @cached_property
    def draws(self) -> Draws:
        """Those that suit the case."""
        case, part = self.case, self.portfolio.random
        if part is None:
            raise InputError("every position's loss is certain, so there is nothing to draw.")
        depths = existence.depths(case.loss, self.portfolio, self._quadrature, self.alone)
        random = self.portfolio.model.positions(part.assets)
        tilt = tilt_for(depths[random], part.tail_indices()[1])
        single = (np.abs(case.centres) < 10 * case.spreads).all() and np.min(
            part.tail_indices()
        ) > 3
        single &= bool(np.abs(np.log10(case.spreads)).max() < 12 and max(tilt, default=0) < 20)
        dtype = "float32" if single else "float64"
        return Draws.of(self._sampling, self._held, self.portfolio, tilt, self.limit, dtype)

    @property
    def limit(self) -> int:
        """The draws at which it stops."""
        table = self.case.table
        return table.draws or table.max_draws or default_max_draws(len(self.case.assets))

    @property
    def first_round(self) -> int:
        """The draws of a pilot."""
        return min(next(self.draws.round_ends()), self.limit)

    def settle(self) -> Estimate:
        """Solve the case, with as many draws as its tolerance needs."""
        case, findings = self.case, self.findings
        estimate = self.to_tolerance(case.loss, self.pilot(case.loss))
        if findings.draws:
            findings.error_kind = "simulation"
            findings.diagnostics["batches"] = len(self._shares)
            findings.warnings += self.doubts(self._worth)
        return estimate

    def doubts(self, worth: float) -> list[str]:
        """Why the standard errors may not be believed."""
        squared = any(curve.orders[1] == 2 for curve in self.case.loss.own)
        if squared and self.portfolio.tail_indices()[1].min() <= _BARELY_FINITE:
            return [
                "A position's loss barely has a variance, so the products of losses may have none, "
                "and the standard errors cannot be trusted. Use h = 'linear'."
            ]
        return thin_evidence(worth, "draws")

    def pilot(self, loss: Loss) -> Estimate:
        """The solution on the draws so far, or on the first round."""
        start = self.alone
        if self._needs_draws(loss) and not self._shares:
            self.use(self.first_round)
        return self.solve(loss, self.case.unshocked, start)

    def to_tolerance(self, loss: Loss, estimate: Estimate) -> Estimate:
        """Add draws until the solution is good enough, or they run out."""
        case = self.case
        while self._needs_draws(loss) and self.findings.draws < self.limit:
            accuracy = Accuracy.of(case.table, estimate, float(np.linalg.norm(case.spreads)))
            unsure = bool(thin_evidence(self._worth, ""))
            if not case.table.draws and (accuracy.met or accuracy.at_floor) and not unsure:
                break
            wanted = self.findings.draws * min(
                max(1.1 * accuracy.excess**2, 1.01, 4 * unsure), _MOST_GROWTH
            )
            end = case.table.draws or next(end for end in self.draws.round_ends() if end >= wanted)
            self.use(min(end, self.limit))
            estimate = self.solve(loss, case.unshocked, estimate.values)
        return estimate

    def use(self, count: int) -> list[Share]:
        """From now on, that many draws."""
        self._shares, self.findings.draws = self.draws.shares(count), count
        first, self._counted = self._counted, max(self._counted, len(self._shares))
        if stored := sum(self.draws.assignment.stage.finished(range(first, self._counted))):
            self._sampling.progress.reuse("shortfall draws", stored)
        return self._shares

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Solve a neighbouring problem, on the same draws."""
        region = self.case.region(factors, start)
        most = _MOST_PASSES if self._needs_draws(loss) else 400
        return newton.solve(
            partial(self._evaluate, loss, factors), start, region, self.case.threshold, most
        ).estimate()

    @cached_property
    def _quadrature(self) -> Quadrature:
        return Quadrature(self.portfolio)

    def _needs_draws(self, loss: Loss) -> bool:
        joint = loss.whole is not None or (loss.pair is not None and not self.independent)
        return joint or not loss.integrable

    def _evaluate(self, loss: Loss, factors: Floats, allocation: Floats) -> Evaluation:
        with np.errstate(all="ignore"):  # the solver steps back from an overflow
            rule = self._quadrature.at(allocation, factors)
            means = rule.means(loss.pair) if loss.pair is not None else None
            known = rule.known_terms(loss, means)
            if not self._needs_draws(loss):
                return known
            window = rule.windows(self.case.spreads, 1e-9 if loss.integrable else 0.05)
            probe = Probe(loss, allocation, factors, window, 0.0, loss.integrable, means)
            calls = [(_sums, self.draws, share, probe) for share in self._shares]
            sums = pooled(self._compute(f"{self.findings.draws:,} draws", calls))
            self._worth = variance_draws(sums)
            return known + averaged(sums)


def _sums(draws: Draws, share: Share, probe: Probe) -> Arrays:
    """The first round alone gives the Hessian, which only steers steps and scales errors."""
    return probe.sums(draws.batch(share), REPLICATES, hessian=share[0].batch < FEWEST_BATCHES)
