"""The keys of [allocate.NAME]."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from ..models.errors import InputError, blamed_on, suggestion
from ..models.events import Constraint, constraints_from
from ..models.measures import MEAN, STATISTICS, RiskMeasure
from ..tasks.methods import METHODS
from ..tasks.question import Question
from .tables import Number, Table, Whole

DEFAULT_TOLERANCE = 0.005
EMPIRICAL = "empirical"  # the method for the user's own scenarios

Draws = Annotated[Whole, Field(ge=100)]


class AllocationTable(Table):
    """One question, and how closely to answer it."""

    measure: str | None = None
    level: Any = None
    loading: Any = None
    event: Any = None
    statistic: Any = None
    statistics: dict[str, Any] = Field(default_factory=dict)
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
        title = self.risk_measure.title
        return title if self.additive else f"{statistic.title} given the {title} event"

    def statistics_for(self, assets: Sequence[str]) -> tuple[RiskMeasure, ...]:
        """Each asset's statistic, and then the portfolio's."""
        default = _statistic("statistic", self.statistic)
        own = {asset: _statistic(f"statistics.{asset}", x) for asset, x in self.statistics.items()}
        return (*(own.get(asset, default) for asset in assets), default)

    def check_assets(self, held: Sequence[str]) -> None:
        """Refuse a statistic for an asset that is not held."""
        for asset in self.statistics.keys() - set(held):
            raise InputError(f"statistics: {asset!r} is not held. {suggestion(asset, held)}")

    def asked(self) -> dict[str, Any]:
        """The keys that state the question, as JSON data."""
        measure, named = self.risk_measure, list(self.statistics)
        asked: dict[str, Any] = {"measure": self.measure, "level": measure.level}
        if measure.name == "gini":
            asked["loading"] = measure.loading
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
        stated = {"measure", "level", "loading", "event", "statistic", "statistics"}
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
        if self.risk_measure.name in ("std", "gini") and not self.additive:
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
    def _one_way(self) -> Self:
        if self.method not in ("auto", EMPIRICAL, *METHODS):
            hint = suggestion(self.method, ["auto", *METHODS])
            raise InputError(f"unknown method {self.method!r}. {hint}")
        if self.draws and self.max_draws and self.draws > self.max_draws:
            raise InputError("'draws' is above 'max_draws'. Remove one of them.")
        if self.options and self.method not in METHODS:
            raise InputError("'options' belong to one method, so name the 'method' too.")
        if self.options:
            known = METHODS[self.method].options
            for key in self.options.keys() - set(known):
                hint = suggestion(key, known)
                raise InputError(f"method {self.method!r} has no option {key!r}. {hint}")
            METHODS[self.method].check_options(Question(self.risk_measure, options=self.options))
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
