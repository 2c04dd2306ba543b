"""The job's keys, their defaults and their rules."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from ..models.errors import InputError, suggestion
from ..models.measures import RiskMeasure
from ..tasks.methods import METHODS
from ..tasks.methods.base import Question

DEFAULT_TOLERANCE = 0.005


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError(f"expected a number, not {str(value).lower()}.")
    return value


Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Number = Annotated[float, BeforeValidator(_not_a_flag), Field(allow_inf_nan=False)]
Draws = Annotated[Whole, Field(ge=100)]
Names = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
MarginFamily = Annotated[
    Literal["skew_t", "student_t", "normal"],
    BeforeValidator(lambda name: "student_t" if name == "t" else name),
]


class Table(BaseModel):
    """A table of the job, which names the nearest key when it meets an unknown one."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise InputError(f"unknown key {key!r}. {suggestion(str(key), cls.model_fields)}")
        return given


class DataTable(Table):
    """A path, or from Python a pandas object."""

    prices: Any = None
    returns: Any = None

    @property
    def kind(self) -> str:
        """The key that was given."""
        return "returns" if self.prices is None else "prices"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.prices is None) == (self.returns is None):
            raise InputError("give exactly one of 'prices' and 'returns'.")
        return self


class FitTable(Table):
    """How a history becomes a model."""

    margin: MarginFamily = "skew_t"
    copula: Literal["t", "gaussian", "independence"] = "t"
    copula_likelihood: Literal["pairwise", "full"] = "pairwise"
    returns: Literal["simple", "log"] = "simple"
    window: Annotated[Whole, Field(ge=5)] | None = None
    min_history: Annotated[Whole, Field(ge=30)] = 200


class PortfolioTable(Table):
    """`holdings` is a path, or from Python a pandas object."""

    holdings: Any = None
    exposures: dict[str, Number] | None = None
    group_by: Names = Field(default_factory=list)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.holdings is not None and self.exposures is not None:
            raise InputError("give either 'holdings' or 'exposures', not both.")
        if self.group_by and self.holdings is None:
            raise InputError("'group_by' names columns of the holdings, so give 'holdings' too.")
        return self


class ArchiveTable(Table):
    """What the archive keeps."""

    keep_samples: Annotated[Whole, Field(ge=0)] = 10_000


class AllocationTable(Table):
    """One question, and how closely to answer it."""

    measure: str
    level: Any
    method: str = "auto"
    tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = None
    absolute_tolerance: Annotated[Number, Field(ge=0)] | None = None
    draws: Draws | None = None
    max_draws: Draws | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @property
    def question(self) -> Question:
        """What the method is asked."""
        return Question(RiskMeasure.of(self.measure, self.level), self.options)

    def record(self) -> dict[str, Any]:
        """The table as JSON data."""
        return self.model_dump(exclude_none=True) | {"level": self.question.measure.level}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        question = self.question
        if self.method != "auto" and self.method not in METHODS:
            hint = suggestion(self.method, ["auto", *METHODS])
            raise InputError(f"unknown method {self.method!r}. {hint}")
        if self.draws and self.max_draws and self.draws > self.max_draws:
            raise InputError("'draws' is above 'max_draws'. Remove one of them.")
        if self.options and self.method == "auto":
            raise InputError("'options' belong to one method, so name the 'method' too.")
        if self.options:
            known = METHODS[self.method].options
            for key in self.options.keys() - set(known):
                hint = suggestion(key, known)
                raise InputError(f"method {self.method!r} has no option {key!r}. {hint}")
            METHODS[self.method].check_options(question)
        return self


class Job(Table):
    """Everything that a run needs. `model` is a table, or from Python a `Model`."""

    seed: Annotated[Whole, Field(ge=0)] = 0
    data: DataTable | None = None
    model: Any = None
    fit: FitTable = FitTable()
    portfolio: PortfolioTable = PortfolioTable()
    archive: ArchiveTable = ArchiveTable()
    allocate: dict[str, AllocationTable] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.data is None) == (self.model is None):
            raise InputError(
                "give exactly one of [data], to fit a model, and [model], to state it."
            )
        if self.model is not None and self.fit.model_fields_set:
            raise InputError("[fit] applies to [data], but the model is stated. Remove it.")
        return self
