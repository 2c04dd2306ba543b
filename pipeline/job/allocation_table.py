"""The rules of [allocate.NAME], and the question that its keys ask."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any, Self

from pydantic import model_validator

from ...models.dynamics import Horizon
from ...models.errors import InputError, blamed_on, name_list, suggestion
from ...models.events import constraints_from
from ...models.measures.risk import MEAN, STATISTICS, RiskMeasure
from ...models.measures.shortfall.families import loss_from
from ...tasks.methods import METHODS, methods_for
from ...tasks.precision import Precision
from ...tasks.question import Question, Shortfall
from .declarations import AllocationKeys

FILTERED, UNFILTERED = HISTORICAL = "fhs", "historical"  # the methods that replay a history


class AllocationTable(AllocationKeys):
    """One question, and how closely to answer it."""

    @cached_property
    def question(self) -> Question:
        """The question that the keys ask, with no name or place yet."""
        shortfall = None
        if self.measure == "shortfall":
            with blamed_on("loss"):
                loss = loss_from(self.loss)
            shortfall = Shortfall(loss, self.threshold or 0.0, bool(self.nonnegative), self.shock)
        own = {a: _statistic(f"statistics.{a}", x) for a, x in self.statistics.items()}
        return Question(
            MEAN if self.measure is None else self._measure(self.measure),
            options={key: _json_option(value) for key, value in self.options.items()},
            horizon=Horizon(self.horizon, self.max_return),
            constraints=() if self.event is None else constraints_from(self.event),
            statistic=_statistic("statistic", self.statistic),
            asset_statistics=own,
            shortfall=shortfall,
            method=self.method,
            precision=Precision(
                self.tolerance, self.absolute_tolerance, self.draws, self.max_draws
            ),
            group_standalone=self.group_standalone,
            refits=self.refits or 0,
            by=self.by or "",
            net_of_mean=self.net_of_mean,
            splits=self.splits,
        )

    def _measure(self, name: str) -> RiskMeasure:
        return RiskMeasure.of(name, self.level, self.loading, power=self.power)

    @model_validator(mode="after")
    def _check_question(self) -> Self:
        if self.event is None and self.measure is None:
            raise InputError("it needs a 'measure', such as \"es\", or an 'event'. Add one.")
        measured = self.measure, self.level, self.loading, self.power
        if self.event is not None and any(key is not None for key in measured):
            raise InputError(
                "an 'event' takes the place of 'measure' and 'level'. For VaR or ES given the "
                'event, write statistic = { measure = "es", level = 0.99 }.'
            )
        self._check_shortfall_keys()
        question = self.question
        loss = question.shortfall.loss if question.shortfall else None
        for key, value in (("h", "linear"), ("gain", 0)):
            if getattr(loss, key, None) == value and not self.threshold:
                raise InputError(
                    f"{key} = {value!r} is never negative, so it needs a threshold above 0."
                )
        eventless = self.measure in ("std", "gini", "shortfall") or question.measure.distortion
        if eventless and not question.additive:
            raise InputError(
                f"{self.measure} has no crisis event for a statistic to be given. Use var, rvar, "
                "es or an event."
            )
        if (not question.additive or self.event is not None) and self.group_standalone:
            raise InputError(
                "'group_standalone' compares with Euler contributions. Remove it here."
            )
        if self.splits and not question.is_euler:
            raise InputError("'splits' compares with Euler contributions. Remove it here.")
        if self.net_of_mean and self.measure in ("std", "shortfall"):
            raise InputError(f"'net_of_mean' does not apply to {self.measure}. Remove it.")
        return self

    @model_validator(mode="after")
    def _check_horizon(self) -> Self:
        if self.compound != (self.max_return is not None):
            raise InputError(
                "'compound' and 'max_return' go together. Without a bound on a period's return, "
                "such as 0.5, compounding heavy tails can make ES infinite."
            )
        if self.method == UNFILTERED and self.horizon > 1:
            raise InputError(
                f"method {UNFILTERED!r} takes each past period as it was. For a 'horizon', use "
                f"method {FILTERED!r}."
            )
        if self.compound and self.horizon == 1:
            raise InputError("'compound' needs a 'horizon' above 1. Add it, or remove 'compound'.")
        return self

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        question = self.question
        shortfall = bool(question.shortfall)
        modelled = methods_for(shortfall=shortfall, scenarios=False)
        on_rows = methods_for(shortfall=shortfall, scenarios=True).values()
        row_names = [name for method in on_rows for name in (method.name, *method.aliases)]
        offered = ["auto", *modelled]
        if self.method not in (*offered, *row_names):
            if any(method.name == self.method for method in METHODS):
                raise InputError(
                    f"method {self.method!r} does not apply to {question.title}. Choose from: "
                    f"{name_list(offered, 20)}."
                )
            hint = suggestion(self.method, offered if shortfall else [*offered, *HISTORICAL])
            raise InputError(f"unknown method {self.method!r}. {hint}")
        if self.draws and self.max_draws and self.draws > self.max_draws:
            raise InputError("'draws' is above 'max_draws'. Remove one of them.")
        if self.refits == 1:
            raise InputError("one refit has no spread. Give 'refits' as 20 or more, such as 100.")
        if self.options and self.method not in modelled:
            raise InputError("'options' belong to one method, so name the 'method' too.")
        if self.options:
            method = modelled[self.method]
            for key in self.options.keys() - set(method.options):
                hint = suggestion(key, method.options)
                raise InputError(f"method {self.method!r} has no option {key!r}. {hint}")
            method.check_options(question)
        return self

    def _check_shortfall_keys(self) -> None:
        if self.measure != "shortfall":
            if self.measure is not None:  # a misspelt one is the likelier cause
                self._measure(self.measure)
            for key in ("loss", "threshold", "nonnegative", "shock"):
                if getattr(self, key) is not None:
                    raise InputError(f"{key!r} belongs to measure 'shortfall'. Remove it.")
        elif self.loss is None or self.threshold is None:
            raise InputError(
                "shortfall needs a 'loss', such as { family = \"quadratic\", alpha = 1 }, and a "
                "'threshold' for its mean, such as 1. Add them."
            )
        elif self.shock is not None and not any(self.shock.values()):
            raise InputError("shock must be a table such as { A = 1 }, and not all 0.")


def _statistic(place: str, stated: Any) -> RiskMeasure:
    table = {"measure": stated or "mean"} if isinstance(stated, str | None) else stated
    with blamed_on(place):
        if not isinstance(table, Mapping) or table.keys() - {"level"} != {"measure"}:
            raise InputError('it must be a table such as { measure = "es", level = 0.95 }.')
        return RiskMeasure.of(str(table["measure"]), table.get("level"), among=STATISTICS)


def _json_option(value: Any) -> Any:
    """A method's option with lists for tuples, and Python's floats for NumPy's numbers."""
    if isinstance(value, list | tuple):
        return [_json_option(item) for item in value]
    return float(value) if isinstance(value, Real) and not isinstance(value, int) else value
