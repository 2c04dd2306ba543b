"""The job's keys, their defaults and their rules."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from ...data.files.reading import Reading
from ...data.scenarios.rows import Roles
from ...models.errors import InputError
from .allocation_table import HISTORICAL, AllocationTable
from .clearing_table import ClearingTable, with_shortfall
from .fit_tables import HistoryFit, LossFit
from .stress_table import StressTable
from .tables import Day, Names, Number, Table, Whole

KINDS = ("prices", "returns", "losses", "scenarios")
_OF_HISTORIES = {
    "adjust_splits",
    "synchronise",
    "weekly",
    "currencies",
    "exchange_rates",
    "cash",
    "reviewed",
}


def _code(text: str) -> str:
    if not re.fullmatch("[A-Z]{3}", code := text.strip().upper()):
        raise InputError(
            f"unknown currency {text!r:.40}. Give a code of three letters, such as USD."
        )
    return code


class FileTable(Table):
    """What settles how a file is read, where the file itself does not."""

    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    day_first: bool | None = None


class DataTable(FileTable):
    """A path, or from Python a pandas object."""

    prices: Any = None
    returns: Any = None
    losses: Any = None
    scenarios: Any = None
    columns: Names | None = None
    percent: bool | None = None
    adjust_splits: bool = True
    synchronise: bool = True
    weekly: bool = False
    sign: Literal["loss", "profit"] | None = None
    probability: str | None = None
    periods: Annotated[Whole, Field(ge=1)] | None = None
    censored: dict[str, Number | str] | None = None
    differences: Names = Field(default_factory=list)
    currency: Annotated[str, AfterValidator(_code)] | None = None
    currencies: dict[str, str] | None = None
    exchange_rates: Any = None
    cash: list[Annotated[str, AfterValidator(_code)]] | None = None
    reviewed: Names | None = None

    def reading(self) -> Reading:
        """The options for its file."""
        return Reading(
            "data", self.decimal, self.encoding, self.sheet, self.day_first, self.percent
        )

    def roles(self) -> Roles:
        """What the columns of losses or scenarios hold."""
        return Roles(self.columns, self.sign, self.probability, self.periods, self.censored or {})

    @property
    def kind(self) -> str:
        """The key that was given."""
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @property
    def is_history(self) -> bool:
        """Whether the rows are periods in time."""
        return self.kind in ("prices", "returns")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in KINDS) != 1:
            raise InputError("give exactly one of 'prices', 'returns', 'losses' and 'scenarios'.")
        if self.columns is not None and self.is_history:
            raise InputError(
                "'columns' is for losses and scenarios. Here, choose assets by holding them."
            )
        if self.percent is not None and self.kind != "returns":
            raise InputError(f"'percent' is for returns, not {self.kind}. Remove it.")
        for key in () if self.is_history else sorted(self.model_fields_set & _OF_HISTORIES):
            if getattr(self, key) is not None and getattr(self, key) is not False:
                raise InputError(f"{key!r} is for histories, not {self.kind}. Remove it.")
        if self.differences and self.kind != "prices":
            raise InputError(
                f"'differences' is for levels among prices. {self.kind.title()} are used as they "
                "are: remove it."
            )
        if self.currency is None and (self.currencies or self.exchange_rates is not None):
            raise InputError(
                "there is no base to convert to. Add `currency`, or --currency, such as USD."
            )
        for key, kind in (
            ("probability", "scenarios"),
            ("periods", "scenarios"),
            ("censored", "losses"),
        ):
            if getattr(self, key) is not None and self.kind != kind:
                raise InputError(
                    f"{key!r} is for {kind}, not {self.kind}. Give the rows as {kind}."
                )
        if self.probability and self.periods:
            raise InputError(
                "give either 'probability' or 'periods'. Periods are weighted by 'PeriodWeight'."
            )
        if self.sign is not None and self.is_history:
            raise InputError(f"'sign' is for losses and scenarios, not {self.kind}. Remove it.")
        return self


class PortfolioTable(FileTable):
    """`holdings` is a path, or from Python a pandas object."""

    holdings: Any = None
    exposures: dict[str, Number] | None = None
    positions: list[dict[str, Any]] | None = None
    books: Any = None
    group_by: Names = Field(default_factory=list)
    column: str | None = None
    unit: Literal["money", "weight", "percent", "quantity"] | None = None
    value: Annotated[Number, Field(gt=0)] | None = None
    drop_unmatched: bool = False
    benchmark: Any = None
    rate: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    period: Annotated[Number, Field(gt=0)] | None = None
    as_of: Day | None = None
    factors: Any = None
    loadings: Any = None
    limits: Any = None

    def reading(self) -> Reading:
        """The options for its file."""
        return Reading("portfolio", self.decimal, self.encoding, self.sheet, self.day_first)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(x is not None for x in (self.holdings, self.exposures, self.positions)) > 1:
            raise InputError("give either 'holdings', 'exposures' or 'positions', not both.")
        if self.books is not None and any(
            x is not None for x in (self.holdings, self.exposures, self.positions)
        ):
            raise InputError("'books' takes the place of 'holdings', 'exposures' and 'positions'.")
        if self.factors is not None and self.loadings is not None:
            raise InputError("give either 'factors' or 'loadings', not both.")
        if self.positions is not None and (
            other := self.model_fields_set
            - {"positions", "group_by", "holdings", "benchmark", "rate", "period", "as_of"}
            - {"factors", "loadings", "limits"}
            - ({"value"} if self.benchmark is not None else set())
        ):
            raise InputError(
                f"{min(other)!r} is for a holdings file. Remove it beside 'positions'."
            )
        return self


class ArchiveTable(Table):
    """What the archive keeps."""

    keep_samples: Annotated[Whole, Field(ge=0)] = 10_000


class BacktestTable(Table):
    """How a backtest rolls through the history, in rows."""

    window: Annotated[Whole, Field(ge=30)] | None = None
    refit_every: Annotated[Whole, Field(ge=1)] = 25
    start: Day | None = None
    books: Any = None  # a path, or from Python a pandas object


class JobTable(Table):
    """Everything that a run needs. `model` is a table, or from Python a `Model`."""

    seed: Annotated[Whole, Field(ge=0)] = 0
    data: DataTable | None = None
    model: Any = None
    # A HistoryFit or a LossFit, if the data is fitted.
    fit: Any = Field(default_factory=dict, validate_default=True)
    portfolio: PortfolioTable = PortfolioTable()
    archive: ArchiveTable = ArchiveTable()
    backtest: BacktestTable = BacktestTable()
    allocate: dict[str, AllocationTable] = Field(default_factory=dict)
    stress: dict[str, StressTable] = Field(default_factory=dict)
    clearing: ClearingTable | None = None

    @model_validator(mode="before")
    @classmethod
    def _splits_its_fund(cls, given: Any) -> Any:
        return with_shortfall(given)

    @model_validator(mode="before")
    @classmethod
    def _books_keep_no_samples(cls, given: Any) -> Any:
        """By default, as hundreds of books would fill a disk."""
        portfolio = given.get("portfolio") if isinstance(given, dict) else None
        many = isinstance(portfolio, Mapping) and portfolio.get("books") is not None
        return given | {"archive": given.get("archive") or {"keep_samples": 0}} if many else given

    @field_validator("fit")
    @classmethod
    def _suits_the_data(cls, given: Any, info: ValidationInfo) -> HistoryFit | LossFit | None:
        data = info.data.get("data")
        if data is not None and data.kind != "scenarios":
            return (HistoryFit if data.is_history else LossFit).model_validate(given)
        if given and (data is not None or info.data.get("model") is not None):
            reason = "the model is stated" if data is None else "scenarios are used as they are"
            raise InputError(f"[fit] applies to data that is fitted, but {reason}. Remove it.")
        return None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.data is None) == (self.model is None):
            raise InputError(
                "give exactly one of [data], to fit a model, and [model], to state it."
            )
        labelled = self.portfolio.holdings, self.portfolio.positions, self.backtest.books
        labelled += (self.portfolio.books,)
        if self.portfolio.group_by and all(source is None for source in labelled):
            raise InputError(
                "portfolio: 'group_by' names columns of the holdings, so give 'holdings' too."
            )
        if self.clearing and self.clearing.fund_level <= self.clearing.margin_level:
            raise InputError("clearing: 'fund_level' must be above 'margin_level'.")
        for name, stress in self.stress.items():
            if not stress.shocks and not (self.data and self.data.is_history):
                raise InputError(f"stress.{name}: a past period needs prices or returns.")
            if self.data and self.data.kind == "scenarios":
                raise InputError(f"stress.{name}: shocks need a model. Give the rows as 'losses'.")
        for name, table in self.allocate.items():
            if table.method == HISTORICAL and not (self.data and self.data.is_history):
                raise InputError(f"allocate.{name}: method {HISTORICAL!r} needs prices or returns.")
            if table.horizon > 1 and self.data and self.data.kind == "scenarios":
                raise InputError(
                    f"allocate.{name}: scenarios have no paths. Remove 'horizon', and give rows "
                    "that span it."
                )
            if table.compound and getattr(self.fit, "returns", "") == "log":
                raise InputError(
                    f"allocate.{name}: 'compound' needs simple returns. Remove returns = 'log'."
                )
            if table.compound and self.data and self.data.differences:
                raise InputError(
                    f"allocate.{name}: changes of a level do not compound. Remove 'compound'."
                )
            if table.group_standalone and not self.portfolio.group_by:
                raise InputError(
                    f"allocate.{name}: 'group_standalone' needs groups. Add 'group_by' to "
                    "[portfolio]."
                )
        return self
