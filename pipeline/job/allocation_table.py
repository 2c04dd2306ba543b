"""The keys of [allocate.NAME]."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from ...models.dynamics import Horizon
from ...models.errors import InputError, blamed_on, name_list, suggestion
from ...models.events import Constraint, constraints_from
from ...models.losses.families import LossFamily, loss_from
from ...models.measures import MEAN, STATISTICS, RiskMeasure
from ...tasks.methods import METHODS
from ...tasks.methods.options import named_option, whole_option
from ...tasks.question import Question
from .tables import Number, Table, Whole

DEFAULT_TOLERANCE = 0.005
EMPIRICAL = "empirical"  # the method for the user's own scenarios
HISTORICAL = "fhs"  # filtered historical simulation
#: Each with its options.
SHORTFALL_METHODS = {
    "mc": (),
    "fourier": (),
    "chebyshev": ("nodes", "source"),
}

Draws = Annotated[Whole, Field(ge=100)]


class AllocationTable(Table):
    """One question, and how closely to answer it."""

    measure: str | None = None
    level: Any = None
    loading: Any = None
    event: Any = None
    statistic: Any = None
    statistics: dict[str, Any] = Field(default_factory=dict)
    loss: Any = None
    threshold: Annotated[Number, Field(ge=0)] | None = None
    nonnegative: bool | None = None
    shock: dict[str, Number] | None = None
    horizon: Annotated[Whole, Field(ge=1, le=100_000)] = 1
    compound: bool = False
    max_return: Annotated[Number, Field(gt=0, le=1)] | None = None
    group_standalone: bool = False
    method: str = "auto"
    tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = None
    absolute_tolerance: Annotated[Number, Field(ge=0)] | None = None
    draws: Draws | None = None
    max_draws: Draws | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @property
    def risk_measure(self) -> RiskMeasure:
        """The measure. In a stated event it is the mean."""
        return (
            MEAN if self.measure is None else RiskMeasure.of(self.measure, self.level, self.loading)
        )

    @property
    def span(self) -> Horizon:
        """The periods that the loss covers."""
        return Horizon(self.horizon, self.max_return)

    @property
    def is_shortfall(self) -> bool:
        """Whether it asks for the cheapest acceptable allocation, and not for Euler's."""
        return self.measure == "shortfall"

    @property
    def family(self) -> str:
        """Which kind of solver answers it."""
        if self.is_shortfall:
            return "shortfall"
        return "historical" if self.method == HISTORICAL else "euler"

    @property
    def loss_family(self) -> LossFamily:
        """The loss function of a shortfall allocation."""
        with blamed_on("loss"):
            return loss_from(self.loss)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """Those of the stated event, if there is one."""
        return () if self.event is None else constraints_from(self.event)

    @property
    def additive(self) -> bool:
        """Whether every statistic is the mean."""
        return all(statistic == MEAN for statistic in self.statistics_for(list(self.statistics)))

    @property
    def title(self) -> str:
        """A heading such as "VaR 99.9%"."""
        (statistic,) = self.statistics_for([])
        if self.event is not None:
            return f"{statistic.title} given the event"
        title = self.risk_measure.title + f" over {self.horizon} periods" * (self.horizon > 1)
        return title if self.additive else f"{statistic.title} given the {title} event"

    def statistics_for(self, assets: Sequence[str]) -> tuple[RiskMeasure, ...]:
        """Each asset's statistic, and then the portfolio's."""
        default = _statistic("statistic", self.statistic)
        own = {asset: _statistic(f"statistics.{asset}", x) for asset, x in self.statistics.items()}
        return (*(own.get(asset, default) for asset in assets), default)

    def check_assets(self, held: Sequence[str]) -> None:
        """Refuse a statistic or a shock for an asset that is not held."""
        for key, named in (("statistics", self.statistics), ("shock", self.shock or {})):
            for asset in named.keys() - set(held):
                raise InputError(f"{key}: {asset!r} is not held. {suggestion(asset, held)}")

    def asked(self) -> dict[str, Any]:
        """The keys that state the question, as JSON data."""
        measure, named = self.risk_measure, list(self.statistics)
        asked: dict[str, Any] = {"measure": self.measure, "level": measure.level}
        if measure.name == "gini":
            asked["loading"] = measure.loading
        if self.horizon > 1:
            asked |= {"horizon": self.horizon} | (
                {"compound": True, "max_return": self.max_return} if self.compound else {}
            )
        if self.is_shortfall:
            asked |= {"loss": self.loss_family.to_table(), "threshold": self.threshold}
            asked |= {"nonnegative": bool(self.nonnegative)} | (
                {"shock": self.shock} if self.shock else {}
            )
        if self.event is not None:
            asked["event"] = [constraint.to_table() for constraint in self.constraints]
        if not self.additive:
            *own, asked["statistic"] = (
                {"measure": s.name, "level": s.level} for s in self.statistics_for(named)
            )
            asked["statistics"] = dict(zip(named, own, strict=True))
        return asked

    def record(self) -> dict[str, Any]:
        """The table as JSON data."""
        stated = {"measure", "level", "loading", "event", "statistic", "statistics", "loss"}
        stated |= {"horizon", "compound", "max_return"}
        options = {key: _plain(value) for key, value in self.options.items()}
        return (
            self.asked() | self.model_dump(exclude_none=True, exclude=stated) | {"options": options}
        )

    @model_validator(mode="after")
    def _one_question(self) -> Self:
        if self.event is None and self.measure is None:
            raise InputError("it needs a 'measure', such as \"es\", or an 'event'. Add one.")
        if self.constraints and (self.measure, self.level, self.loading) != (None, None, None):
            raise InputError(
                "an 'event' takes the place of 'measure' and 'level'. For VaR or ES given the "
                'event, write statistic = { measure = "es", level = 0.99 }.'
            )
        if self.risk_measure.name in ("std", "gini", "shortfall") and not self.additive:
            raise InputError(
                f"{self.measure} has no crisis event for a statistic to be given. Use var, rvar, "
                "es or an event."
            )
        if (not self.additive or self.event is not None) and self.group_standalone:
            raise InputError(
                "'group_standalone' compares with Euler contributions. Remove it here."
            )
        return self

    @model_validator(mode="after")
    def _horizon_keys(self) -> Self:
        if self.compound != (self.max_return is not None):
            raise InputError(
                "'compound' and 'max_return' go together. Without a bound on a period's return, "
                "such as 0.5, compounding heavy tails can make ES infinite."
            )
        if self.compound and self.horizon == 1:
            raise InputError("'compound' needs a 'horizon' above 1. Add it, or remove 'compound'.")
        if self.horizon > 1 and (self.event is not None or self.is_shortfall):
            raise InputError("a 'horizon' is for the measures var, rvar, es, std and gini.")
        if self.horizon > 1 and self.method == HISTORICAL:
            raise InputError(f"method {HISTORICAL!r} looks one period ahead. Remove 'horizon'.")
        return self

    @model_validator(mode="after")
    def _shortfall_keys(self) -> Self:
        if not self.is_shortfall:
            for key in ("loss", "threshold", "nonnegative", "shock"):
                if getattr(self, key) is not None:
                    raise InputError(f"{key!r} belongs to measure 'shortfall'. Remove it.")
            return self
        if self.loss is None or self.threshold is None:
            raise InputError(
                "shortfall needs a 'loss', such as { family = \"quadratic\", alpha = 1 }, and a "
                "'threshold' for its mean, such as 1. Add them."
            )
        if getattr(self.loss_family, "h", None) == "linear" and not self.threshold:
            raise InputError("h = 'linear' is never negative, so it needs a threshold above 0.")
        if self.shock is not None and not any(self.shock.values()):
            raise InputError("shock must be a table such as { A = 1 }, and not all 0.")
        return self

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        options = (
            SHORTFALL_METHODS if self.is_shortfall else {k: m.options for k, m in METHODS.items()}
        )
        others = ("auto", EMPIRICAL, *[HISTORICAL] * (not self.is_shortfall))
        if self.method not in (*others, *options):
            hint = suggestion(self.method, ["auto", *options, *others[2:]])
            if self.method in (*METHODS, *SHORTFALL_METHODS, HISTORICAL):
                able = name_list(["auto", *options], 20)
                raise InputError(
                    f"method {self.method!r} does not apply to {self.title}. Choose from: {able}."
                )
            raise InputError(f"unknown method {self.method!r}. {hint}")
        if self.draws and self.max_draws and self.draws > self.max_draws:
            raise InputError("'draws' is above 'max_draws'. Remove one of them.")
        if self.options and self.method not in options:
            raise InputError("'options' belong to one method, so name the 'method' too.")
        if self.options:
            known = options[self.method]
            for key in self.options.keys() - set(known):
                hint = suggestion(key, known)
                raise InputError(f"method {self.method!r} has no option {key!r}. {hint}")
            question = Question(self.risk_measure, options=self.options)
            if self.is_shortfall:
                whole_option(question, "nodes", 4, 64)
                named_option(question, "source", ("auto", "draws", "fourier"))
            else:
                METHODS[self.method].check_options(question)
        return self


def _statistic(place: str, stated: Any) -> RiskMeasure:
    table = {"measure": stated or "mean"} if isinstance(stated, str | None) else stated
    with blamed_on(place):
        if not isinstance(table, Mapping) or table.keys() - {"level"} != {"measure"}:
            raise InputError('it must be a table such as { measure = "es", level = 0.95 }.')
        return RiskMeasure.of(str(table["measure"]), table.get("level"), among=STATISTICS)


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int) else float(value)
