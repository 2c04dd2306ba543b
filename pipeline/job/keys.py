"""The tables that make up a job, and the rules across the keys of [data], [portfolio] and jobs."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from ...data.files.reading import Reading
from ...data.scenarios.rows import Roles
from ...models.errors import InputError, blamed_on
from .allocation_table import HISTORICAL, AllocationTable
from .clearing_table import ClearingTable, add_fund_allocation
from .declarations import (
    ArchiveKeys,
    BacktestKeys,
    CreditKeys,
    CurveKeys,
    DataKeys,
    OptimiseKeys,
    PortfolioKeys,
    TopKeys,
)
from .fit_tables import HistoryFit, LossFit
from .flags import HOLDINGS, Flag
from .stress_table import StressTable
from .tables import OnlyFor, marker, written

KINDS = ("prices", "returns", "losses", "scenarios")


class DataTable(DataKeys):
    """The data, and how to read it."""

    def reading(self) -> Reading:
        """The options for reading the data's file."""
        return Reading(
            "data", self.decimal, self.encoding, self.sheet, self.day_first, self.percent
        )

    def roles(self) -> Roles:
        """What the columns of losses or scenarios hold."""
        return Roles(self.columns, self.sign, self.probability, self.periods, self.censored or {})

    @property
    def kind(self) -> str:
        """Which of prices, returns, losses and scenarios was given."""
        return next((kind for kind in KINDS if getattr(self, kind) is not None), "prices")

    @property
    def yield_sources(self) -> list[Any]:
        """The histories of yields."""
        given = self.yields
        return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]

    @property
    def sources(self) -> list[Any]:
        """The main source and then the yields, of which the first may be that source."""
        return [x for x in (getattr(self, self.kind), *self.yield_sources) if x is not None]

    @property
    def has_levels(self) -> bool:
        """Whether it says that some columns are levels."""
        return bool(self.differences or self.yield_sources)

    @property
    def is_history(self) -> bool:
        """Whether the rows are periods in time."""
        return self.kind in ("prices", "returns")

    @model_validator(mode="after")
    def _check_keys_suit_the_kind(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in KINDS) > 1 or not self.sources:
            raise InputError("give exactly one of 'prices', 'returns', 'losses' and 'scenarios'.")
        if self.columns is not None and self.is_history:
            raise InputError(
                "'columns' is for losses and scenarios. Here, choose assets by holding them."
            )
        if self.percent is not None and self.kind != "returns":
            raise InputError(f"'percent' is for returns, not {self.kind}. Remove it.")
        for key in sorted(self.model_fields_set):
            only, value = marker(DataKeys.model_fields[key], OnlyFor), getattr(self, key)
            if only and self.kind not in only.kinds and value is not None and value is not False:
                raise InputError(f"{key!r} is for {only.noun}, not {self.kind}. {only.fix}")
        if self.differences and self.kind != "prices":
            raise InputError(
                f"'differences' is for levels among prices. {self.kind.title()} are used as they "
                "are: remove it."
            )
        if self.currency is None and (self.currencies or self.exchange_rates is not None):
            raise InputError(
                "there is no base to convert to. Add `currency`, or --currency, such as USD."
            )
        if self.implied_tenor and self.implied_volatilities is None:
            raise InputError("'implied_tenor' describes 'implied_volatilities'. Give those too.")
        if self.probability and self.periods:
            raise InputError(
                "give either 'probability' or 'periods'. Periods are weighted by 'PeriodWeight'."
            )
        return self


class PortfolioTable(PortfolioKeys):
    """What is held, and how to read it."""

    def reading(self) -> Reading:
        """The options for reading the holdings' file."""
        return Reading("portfolio", self.decimal, self.encoding, self.sheet, self.day_first)

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        sources = sum(x is not None for x in (self.holdings, self.exposures, self.positions))
        if sources > 1:
            raise InputError("give either 'holdings', 'exposures' or 'positions', not both.")
        if sources and self.books is not None:
            raise InputError("'books' takes the place of 'holdings', 'exposures' and 'positions'.")
        if self.factors is not None and self.loadings is not None:
            raise InputError("give either 'factors' or 'loadings', not both.")
        for key in sorted(self.model_fields_set) if self.positions is not None else ():
            flag = marker(PortfolioKeys.model_fields[key], Flag)
            applies = key == "drop_unmatched" or (key == "value" and self.benchmark is not None)
            if flag and flag.heading == HOLDINGS and not applies:
                raise InputError(f"{key!r} is for a holdings file. Remove it beside 'positions'.")
        return self


class JobTable(TopKeys):
    """Everything that a run needs."""

    data: DataTable | None = None
    """The prices, returns, losses or scenarios."""
    model: Any = None
    """In place of data: a stated model, with a margin for each asset and a copula."""
    credit: CreditKeys | None = None
    """In place of data, a model and holdings: a book of loans."""
    fit: Annotated[Any, written(HistoryFit | LossFit)] = Field(
        default_factory=dict, validate_default=True
    )
    """How the data becomes a model."""
    curves: dict[str, CurveKeys] = Field(default_factory=dict)
    """The yield curves that bonds and swaps are valued on, each under a name of your own."""

    portfolio: PortfolioTable = Field(default_factory=PortfolioTable)
    """What is held."""
    archive: ArchiveKeys = Field(default_factory=ArchiveKeys)
    """What the archive keeps."""
    backtest: BacktestKeys = Field(default_factory=BacktestKeys)
    """How `riskalloc backtest` rolls through the history."""
    allocate: dict[str, AllocationTable] = Field(default_factory=dict)
    """The risks to split, each under a name of your own."""
    stress: dict[str, StressTable] = Field(default_factory=dict)
    """Stress tests, each under a name of your own."""
    optimise: OptimiseKeys | None = None
    """What `riskalloc optimise` seeks."""
    clearing: ClearingTable | None = None
    """A clearing house's margins and default fund."""

    @model_validator(mode="before")
    @classmethod
    def _add_implied_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        portfolio = given.get("portfolio")
        if isinstance(portfolio, Mapping) and portfolio.get("books") is not None:
            # The samples of hundreds of books would fill a disk.
            given = {**given, "archive": given.get("archive") or {"keep_samples": 0}}
        return add_fund_allocation(given)

    @field_validator("fit")
    @classmethod
    def _fit_for_the_data(cls, given: Any, info: ValidationInfo) -> HistoryFit | LossFit | None:
        data = info.data.get("data")
        if data is not None and data.kind != "scenarios":
            return (HistoryFit if data.is_history else LossFit).model_validate(given)
        if given and (
            data is not None or info.data.get("model") is not None or info.data.get("credit")
        ):
            reason = "the model is stated" if data is None else "scenarios are used as they are"
            raise InputError(f"[fit] applies to data that is fitted, but {reason}. Remove it.")
        return None

    @model_validator(mode="after")
    def _check_tables_agree(self) -> Self:
        held = self.portfolio
        if sum(source is not None for source in (self.data, self.model, self.credit)) != 1:
            raise InputError(
                "give exactly one of [data], to fit a model, [model], to state it, and [credit]."
            )
        for key in sorted(held.model_fields_set - {"group_by", "limits"}) if self.credit else ():
            raise InputError(
                f"portfolio: {key!r} does not apply to the loans of [credit]. Remove it."
            )
        if held.benchmark is not None and held.reference is not None:
            raise InputError(
                "portfolio: 'benchmark' is taken off the book, and 'reference' is compared with "
                "it. Keep one."
            )
        labelled = held.holdings, held.positions, held.books, self.backtest.books, self.credit
        if held.group_by and all(source is None for source in labelled):
            raise InputError(
                "portfolio: 'group_by' names columns of the holdings, so give 'holdings' too."
            )
        if self.clearing and self.clearing.fund_level <= self.clearing.margin_level:
            raise InputError("clearing: 'fund_level' must be above 'margin_level'.")
        is_history = self.data is not None and self.data.is_history
        is_scenarios = self.data is not None and self.data.kind == "scenarios"
        for name, stress in self.stress.items():
            with blamed_on(f"stress.{name}"):
                if not stress.shocks and not is_history:
                    raise InputError("a past period needs prices or returns.")
                if is_scenarios and stress.others != "still":
                    raise InputError(
                        "shocks need a model. Give the rows as 'losses', or others = 'still'."
                    )
        for name, table in self.allocate.items():
            with blamed_on(f"allocate.{name}"):
                if table.method in HISTORICAL and not is_history:
                    raise InputError(f"method {table.method!r} needs prices or returns.")
                if table.horizon > 1 and is_scenarios:
                    raise InputError(
                        "scenarios have no paths. Remove 'horizon', and give rows that span it."
                    )
                if table.compound and getattr(self.fit, "returns", "") == "log":
                    raise InputError("'compound' needs simple returns. Remove returns = 'log'.")
                if table.compound and (self.curves or (self.data and self.data.has_levels)):
                    raise InputError("changes of a level do not compound. Remove 'compound'.")
                if table.group_standalone and not held.group_by:
                    raise InputError(
                        "'group_standalone' needs groups. Add 'group_by' to [portfolio]."
                    )
        return self
