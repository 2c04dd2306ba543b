"""An allocation of a modelled portfolio: its question, and the method that will answer it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError, name_list
from ...models.events import Event
from ...models.measures import MEAN
from ...models.portfolio import Portfolio
from ...models.standalone import risk_of, standalone_risks
from ...tasks.estimate import Answer, Estimate
from ...tasks.methods import METHODS
from ...tasks.methods.base import Estimator
from ...tasks.question import Question
from ..job.allocation_table import AllocationTable


@dataclass(frozen=True)
class Problem:
    """Methods see only the `part` of the portfolio that is random. The rest is added afterwards."""

    table: AllocationTable
    whole: Portfolio

    @property
    def part(self) -> Portfolio | None:
        """None if there is nothing to simulate."""
        return self.whole.at_risk if self.table.event is None else self.whole.random

    @cached_property
    def question(self) -> Question:
        """What the method is asked."""
        table = self.table
        table.check_assets(self.whole.assets)
        event = Event.of(table.constraints, self.whole) if table.constraints else None
        statistics = (
            () if table.additive else table.statistics_for(self.part.assets if self.part else ())
        )
        return Question(table.risk_measure, event, statistics, table.options, table.span)

    def most_draws(self, method: Estimator) -> int:
        """The number of draws at which the allocation ends, whatever its error."""
        size = len((self.part or self.whole).assets)
        return (
            self.table.draws
            or self.table.max_draws
            or method.default_max_draws(size * self.table.horizon)
        )

    def choose_method(self) -> Estimator | None:
        """The one that was named, or for `auto` the first that applies. None if none is needed."""
        question, part, named = self.question, self.part, self.table.method
        if part is None:
            return None
        _check_finite(question, part)

        def objection(name: str) -> str | None:
            if name not in METHODS:
                return "it is for [data] scenarios"
            if self.table.horizon > 1 and not METHODS[name].follows_paths:
                return "it needs the losses' joint density, which paths of several periods lack"
            return METHODS[name].objection(question, part, self.most_draws(METHODS[name]))

        automatic = [name for name, method in METHODS.items() if method.automatic]
        preferred = (name for name, method in METHODS.items() if method.preferred(question, part))
        for name in [*preferred, *automatic] if named == "auto" else [named]:
            if objection(name) is None:
                return METHODS[name]
        able = [repr(name) for name in METHODS if objection(name) is None]
        if able and named != "auto":
            raise InputError(
                f"method {named!r} does not apply: {objection(named)}. Use {' or '.join(able)}."
            )
        reasons = " ".join(f"For {name!r}, {objection(name)}." for name in automatic)
        raise InputError(f"no method applies. {reasons}")

    def in_whole(self, estimate: Estimate) -> Estimate:
        """The part's estimate, with the positions whose loss is certain."""
        assert self.part is not None
        positions, others = self.whole.model.positions(self.part.assets), self.means()
        others[slice(None) if self.question.kind == "std" else positions] = 0
        return estimate.among(positions, others, float(others.sum()))

    def completed(self, answer: Answer | None) -> Answer:
        """The whole portfolio's answer, from the part's if there is a part."""
        table, standalone = self.table, None
        if table.additive and table.event is None and table.horizon == 1:
            standalone = standalone_risks(self.whole, table.risk_measure)
        if answer is None:
            return Answer(self._certain(), standalone=standalone)
        waypoints = tuple(replace(w, estimate=self.in_whole(w.estimate)) for w in answer.waypoints)
        estimate = self.in_whole(answer.estimate)
        warnings = (*answer.warnings, *self._horizon_warnings())
        return replace(
            answer, estimate=estimate, warnings=warnings, standalone=standalone, waypoints=waypoints
        )

    def means(self) -> Floats:
        """Each position's mean loss over the horizon."""
        if self.table.horizon == 1:
            return self.whole.means()
        per_unit = np.array([margin.mean for margin in self.whole.model.margins.values()])
        return np.where(
            self.whole.exposures,
            self.whole.exposures * self.table.span.mean(np.nan_to_num(per_unit)),
            0,
        )

    def _horizon_warnings(self) -> Iterator[str]:
        assert self.part is not None
        model, bound = self.part.model, self.table.max_return
        if self.table.horizon > 1 and not model.garch:
            yield "The model has no GARCH terms, so the periods are independent and alike."
        if bound is not None:
            ends = np.array([[-bound], [bound]]).repeat(len(model.assets), axis=1)
            cut = np.flatnonzero(np.diff(model.by_margin("cdf", ends), axis=0)[0] < 0.999)
            if len(cut):
                yield (
                    f"max_return cuts off over 0.1% of the returns of "
                    f"{name_list([model.assets[k] for k in cut])}, which lowers their risk."
                )

    def _certain(self) -> Estimate:
        """Where the portfolio's loss is certain, the crisis event says nothing."""
        whole, table = self.whole, self.table
        positions = zip(
            whole.model.margins.values(),
            whole.exposures.tolist(),
            table.statistics_for(whole.assets),
            strict=False,
        )
        values = np.array([risk_of(*position) + 0.0 for position in positions])
        if table.horizon > 1 and not table.additive:
            raise InputError(
                "the portfolio's loss is certain. Remove the statistic or the horizon."
            )
        if table.horizon > 1:
            values = self.means()
        if table.measure == "std":
            values[:] = 0
        if not table.additive:
            values = np.r_[values, whole.means().sum()]
        if not np.isfinite(values).all():
            raise InputError("the positions cancel exactly, and have no mean to allocate.")
        return Estimate.certain(values, additive=table.additive)


def _check_finite(question: Question, part: Portfolio) -> None:
    meanless = question.tail_indices(part) <= 1
    if not meanless[: len(question.statistics) or -1].any():
        return
    moment = 2 if question.kind == "std" else 1
    heavy = np.min(part.tail_indices(), axis=0) <= moment
    names = name_list(
        [part.assets[k] for k in np.flatnonzero(heavy & (meanless[:-1] | meanless[-1]))]
    )
    if question.kind == "std":
        raise InputError(
            f"the standard deviation is infinite, because the loss of {names} has no variance. Use "
            "measure 'var' or 'es'."
        )
    if question.statistics or question.measure == MEAN:
        raise InputError(
            f"the mean and ES given the event are infinite, because the loss of {names} has no "
            "mean. Use the statistic 'var' or 'rvar'."
        )
    raise InputError(
        f"ES is infinite, because the loss of {names} has no mean. Use measure 'var' or 'rvar'."
    )
