"""A run's risks as an optimiser sees them: moments, marginal risks, and limits."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ....data.holdings.resizing import unit_values
from ....data.holdings.risk_limits import RELATIVE, STANDALONE
from ....models.arrays import Floats
from ....models.errors import InputError
from ....models.portfolio import Portfolio
from ....tasks.estimate import Estimate
from ....tasks.explain.factors import covariance_of
from ....tasks.optimise.models import Book, Marginals, RiskModel
from ....tasks.optimise.programme import Tail
from ....tasks.optimise.search import Cap
from ....tasks.simulate.presample import presample
from ....tasks.streams import stream
from ...engine.solver import in_series, prepare, side_question
from ...engine.source import Source
from ...results.allocation import Allocation
from ...results.limits import limit_name
from .weights import Weights

_MOST_VALUES, _MOST_DRAWS = 3 * 10**7, 2**16  # behind the moments
_MOST_IN_TAIL = 2500  # scenarios, beyond which their ES is smooth enough for gradients
_NEGLIGIBLE = 1e-9  # the weight that stands for none, so that its marginal risk is measured


class Risks:
    """One allocation's, for the positions of some weights."""

    def __init__(self, allocation: Allocation, source: Source, weights: Weights, seed: int) -> None:
        self._allocation, self._source, self._weights, self._seed = (
            allocation,
            source,
            weights,
            seed,
        )
        self._question = replace(allocation.question, by="")
        self._centred = self._question.net_of_mean or self._question.kind == "std"

    @cached_property
    def book(self) -> Book:
        """The weights' book, with its moments over the allocation's horizon."""
        weights = self._weights
        return Book(
            weights.book.sizes - weights.held * weights.free, weights.spans, *self._moments()
        )

    def model(self, unit: float, members: Floats | None = None) -> RiskModel:
        """The risk of the book, or of those of its positions by themselves."""
        book = self.book if members is None else self.book.within(members)
        return RiskModel(book, self._marginals(members), unit, centred=self._centred)

    def caps(self, whole: RiskModel, unit: float) -> Iterator[Cap]:
        """The allocation's limits. One in percent, or on a ratio, follows the book's value."""
        weights, added = self._weights, self._allocation.additions
        book = weights.book
        slopes = unit_values(book, weights.market) @ weights.spans
        for limit in added.limits:
            members, share = np.ones(len(book.names)), limit.share or 0.0
            if limit.column:
                members = 1.0 * np.equal(book.labels_in(limit.column), limit.label)
            if limit.on == RELATIVE and added.reference:
                share = limit.limit * added.reference.risk
            amount = share * (book.value - slopes @ weights.current) if share else limit.limit
            name = f"the limit of {self._allocation.name} on {limit_name(*limit[:2], limit.on)}"
            model = self.model(unit, members) if limit.on == STANDALONE else whole
            members = np.ones(len(members)) if limit.on == STANDALONE else members
            yield Cap(name, model, members, amount / unit, share * slopes / unit)

    def tail(self, unit: float) -> Tail | None:
        """The scenarios, if the risk is their ES and few enough lie in its tail."""
        rows, question = self._source.scenarios, self._question
        if (
            self._source.model
            or not rows
            or question.measure.name != "es"
            or question.horizon.periods > 1
        ):
            return None
        if (count := len(rows.whole())) * question.tails[0] > _MOST_IN_TAIL:
            return None
        chances = np.ones(count) if rows.chances is None else rows.chances
        chances, losses = chances / chances.sum(), self._unit_losses(rows.whole()) / unit
        losses -= chances @ losses * self._centred
        return Tail(losses @ self.book.spans, losses @ self.book.fixed, chances / question.tails[0])

    def _marginals(self, members: Floats | None) -> Marginals:
        source, whole = self._source, self._weights.book
        rows = np.array([k for k in whole.risky_rows if members is None or members[k]], int)
        book, places = whole.select(rows.tolist()), np.full(len(whole.names), -1)
        places[rows], solvers, start = np.arange(len(rows)), {}, None
        least = (
            _NEGLIGIBLE
            * self._weights.spans.sum(axis=1)[rows]
            * [1 - 2 * x.ceded for x in book.positions]
        )

        def marginals(sizes: Floats, draws: int) -> Estimate:
            nonlocal start
            own = np.where(sizes[rows] == 0, least, sizes[rows])
            if not own.any():
                return Estimate.certain(0 * sizes)
            if draws not in solvers:
                asked = side_question(self._question, source, draws)
                asked = in_series(asked, source, book.resized(own)) if source.model else asked
                solvers[draws] = prepare(source, book, asked, self._seed)
            found = solvers[draws].solve(own, start)
            start = found.warm_start
            scales = np.divide(1, own, np.zeros(len(own)), where=own != 0)
            return found.estimate.picked(np.arange(len(own)), scales).picked(places)

        return marginals

    def _unit_losses(self, values: Floats) -> Floats:
        book, rows = self._weights.book, self._source.scenarios
        assert rows is not None
        return book.resized(self._signs).losses_at(rows.assets, values, noisy=True) * self._signs

    @property
    def _signs(self) -> Floats:
        return np.array([-1.0 if x.ceded else 1.0 for x in self._weights.book.positions])

    def _moments(self) -> tuple[Floats, Floats]:
        """By position: the means, and a root of the covariance."""
        book, model, horizon = self._weights.book, self._source.model, self._question.horizon
        count = min(_MOST_VALUES // len(book.names), _MOST_DRAWS)
        if model is None:
            assert self._source.scenarios is not None
            values = self._source.scenarios.evened()
            return _of_rows(self._unit_losses(values[:: 1 + len(values) // count]), horizon.periods)
        risky = book.risky
        found = _of_linear(self._source, risky.assets, horizon.periods) if risky.linear else None
        if found is None:
            signs = self._signs[book.risky_rows]
            positions = [x.over(horizon.periods) for x in risky.resized(signs).positions]
            sampler = self._source.sampler(Portfolio.holding(model, positions, horizon))
            losses = presample(sampler, count, stream(self._seed, "", "moments"), count)[1] * signs
            found = _of_rows(losses, 1)
        means, root = np.zeros(len(book.names)), np.zeros((len(found[1]), len(book.names)))
        means[book.risky_rows], root[:, book.risky_rows] = found
        loans = book.loans and book.resized(np.ones(len(means))).loans
        return loans.expected_losses if loans else means, root


def _of_rows(losses: Floats, periods: int) -> tuple[Floats, Floats]:
    means = losses.mean(axis=0)
    return periods * means, (losses - means) * np.sqrt(periods / len(losses))


def _of_linear(
    source: Source, assets: tuple[str, ...], periods: int
) -> tuple[Floats, Floats] | None:
    """From the model's own covariance, unless it has none."""
    model, distinct = source.model, {x: k for k, x in enumerate(dict.fromkeys(assets))}
    assert model is not None
    try:
        covariance = covariance_of(model, list(distinct))
    except InputError:
        return None
    covariance[np.diag_indices(len(distinct))] *= 1 + 1e-10
    covariance[np.diag_indices(len(distinct))] += 1e-300
    means = model.combine(np.array([[x.mean for x in model.margins.values()]]))[0]
    places = {asset: place for place, asset in enumerate(model.assets)}
    root = linalg.cholesky(covariance, overwrite_a=True)[:, [distinct[x] for x in assets]]
    return periods * means[[places[x] for x in assets]], root * np.sqrt(periods)
