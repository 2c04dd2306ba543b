"""Every key of a job, declared once: its type, default, meaning and any flag.

The JSON Schema, the flags and their help, `allocate`'s docstring and the manual's tables are made
from this file. A key's docstring is its meaning, in the manual's Markdown. Rules across keys are in
each table's subclass, since `riskalloc allocate --help` must load no numerical library.
"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from . import flags
from .flags import ACCURACY, BOOK, DATA, HOLDINGS, MODEL, QUESTION, SHORTFALL, WHERE, Flag
from .tables import Currency, Day, Default, File, Names, Number, OnlyFor, Table, Whole, written

_HISTORIES = OnlyFor(("prices", "returns"), "histories")
_ROWS = OnlyFor(("losses", "scenarios"), "losses and scenarios")
_LOSSES = OnlyFor(("losses",), "losses", "Give the rows as losses.")
_SCENARIOS = OnlyFor(("scenarios",), "scenarios", "Give the rows as scenarios.")

_NAMES_FLAG = Flag(DATA, parse=flags.parse_names, repeated=True, metavar="NAME,...")
_LEVELS_FLAG = Flag(QUESTION, parse=flags.parse_levels, repeated=True, metavar="LEVEL,...")
_MEASURES = "var rvar es std gini wang proportional_hazard dual_power shortfall"
_METHODS = (
    "auto exact line importance mc mh hmc gibbs smc ibp kernel regression fhs smoothed empirical "
    "fourier chebyshev conditional historical"
)

Confidence = Annotated[float, Field(ge=0.5, lt=1)]
Levels = Annotated[Any, written(Confidence | list[Confidence])]
Likelihood = Literal["pairwise", "full"]
Innovations = Annotated[
    Literal["skew_t", "student_t", "normal"],
    BeforeValidator(
        lambda name: "student_t" if name == "t" else name,
        json_schema_input_type=Literal["skew_t", "student_t", "normal", "t"],
    ),
]


class TopKeys(Table):
    """The keys that stand before any table."""

    seed: Annotated[Whole, Field(ge=0), Flag(ACCURACY)] = 0
    """The same seed gives the same numbers."""


class DataKeys(Table):
    """The keys of [data]."""

    prices: File = None
    """A file or folder of [prices](inputs.md#prices-and-returns), by date and asset."""
    returns: File = None
    """A file or folder of returns, by date and asset."""
    losses: File = None
    """A file of observed [losses](fitting.md#loss-data) to fit, with a column for each risk."""
    scenarios: File = None
    """A file of [simulated losses](scenarios.md), which are used as they are."""
    columns: Annotated[Names | None, _NAMES_FLAG] = None
    """For [losses and scenarios](inputs.md#losses-and-scenarios): the columns that are risks."""
    decimal: Annotated[Literal[".", ","] | None, Flag(DATA)] = None
    """The data's decimal mark, where its numbers leave that open: `"."` or `","`."""
    encoding: Annotated[str | None, Flag(DATA)] = None
    """The data's code page, such as `cp1250`."""
    sheet: Annotated[str | None, Flag(DATA)] = None
    """The data's sheet in a workbook."""
    day_first: Annotated[bool | None, Flag(DATA, "--day-first/--month-first")] = None
    """Whether 01/02/2024 is in February."""
    percent: Annotated[bool | None, Default("by their sizes"), Flag(DATA)] = None
    """Whether the returns are [percentages](inputs.md#returns-in-percent)."""
    adjust_splits: Annotated[bool, _HISTORIES, Flag(DATA)] = True
    """Divide out clear [splits](inputs.md#splits-and-bad-ticks), and drop clear bad ticks."""
    synchronise: Annotated[bool, _HISTORIES, Flag(DATA)] = True
    """Move the returns of markets that [close early](inputs.md#closing-times) to the last close."""
    weekly: Annotated[bool, _HISTORIES, Flag(DATA)] = False
    """Take a row every seven days, for the risk of a week."""
    sign: Annotated[Literal["loss", "profit"] | None, _ROWS, Flag(DATA)] = None
    """For losses and scenarios: whether a positive number is a `loss` or a `profit`."""
    probability: Annotated[str | None, _SCENARIOS, Flag(DATA)] = None
    """The column that [weights](scenarios.md#weighted-rows) the scenarios."""
    periods: Annotated[Whole | None, Field(ge=1), _SCENARIOS, Flag(DATA)] = None
    """The periods that a [period or event loss table](scenarios.md#catastrophe-models) covers."""
    censored: Annotated[
        dict[str, Number | str] | None,
        _LOSSES,
        Flag(DATA, parse=flags.parse_pairs, repeated=True, metavar="RISK=LIMIT"),
    ] = None
    """For [losses](fitting.md#loss-data): a risk's policy limit, or column of limits or flags."""
    differences: Annotated[Names, _NAMES_FLAG] = Field(default_factory=list)
    """The columns that are [levels](positions.md#rates-spreads-and-other-levels), like yields."""
    yields: Annotated[Any, written(Path | list[Path]), _HISTORIES, Flag(DATA, repeated=True)] = None
    """One or more histories of [yields and spreads](bonds.md#curves), in percent. They may stand
    alone, with no prices."""

    implied_volatilities: Annotated[File, _HISTORIES, Flag(DATA)] = None
    """A history of [implied volatilities](options.md#implied-volatility), headed as their
    underlyings."""

    implied_tenor: Annotated[
        Number | None, Field(gt=0, le=30), Default("30/365"), _HISTORIES, Flag(DATA)
    ] = None
    """The expiry in years that the implied volatilities are for."""

    currency: Annotated[Currency | None, Flag(DATA)] = None
    """The base [currency](positions.md#currencies), such as `USD`."""
    currencies: Annotated[
        dict[str, str] | None,
        _HISTORIES,
        Flag(DATA, parse=flags.parse_currencies, repeated=True, metavar="ASSET=CODE,..."),
    ] = None
    """Each asset's currency, where the holdings do not give it."""
    exchange_rates: Annotated[File, _HISTORIES, Flag(DATA)] = None
    """A history with columns such as `EURUSD` or `USDJPY`."""
    cash: Annotated[list[Currency] | None, _HISTORIES] = None
    """The currencies that become assets of the fit, so that they can be held."""
    reviewed: Annotated[Names | None, _HISTORIES] = None
    """Findings of the [data check](inputs.md#the-data-check) that should raise no more warnings."""


class HistoryFitKeys(Table):
    """The keys of [fit] for prices and returns."""

    margin: Annotated[Innovations, Flag(MODEL)] = "skew_t"
    """For a history: the GARCH innovations' law, `skew_t`, `student_t` (or `t`) or `normal`."""
    copula: Annotated[
        Literal["t", "gaussian", "independence", "skew_t"],
        Default("`skew_t`, or if static `t`"),
        Flag(MODEL),
    ] = "t"
    """For a history: `skew_t`, `t`, `gaussian`, or for the static model `independence`."""
    copula_likelihood: Likelihood = "pairwise"
    """How the static t copula's degrees of freedom are fitted: `pairwise` or `full`."""
    returns: Annotated[Literal["simple", "log"], Flag(MODEL)] = "simple"
    """The returns that are made from prices: `simple` or `log`."""
    window: Annotated[Whole | None, Field(ge=5), Default("all"), Flag(MODEL)] = None
    """Fit only this many latest returns."""
    min_history: Annotated[Whole, Field(ge=30)] = 200
    """The fewest returns for GARCH."""
    volatility: Annotated[
        Literal["garch", "gjr"], Default("`gjr`, or if static `garch`"), Flag(MODEL)
    ] = "garch"
    """`garch`, or `gjr`, in which falls raise the volatility more than rises do. The dynamic model
    always has `gjr`."""
    factors: Annotated[Whole | None, Field(ge=1), Flag(MODEL)] = None
    """Approximate the correlations by [this many factors](fitting.md#the-factor-form)."""
    as_of: Annotated[Day | None, Default("the last row"), Flag(MODEL, metavar="DATE")] = None
    """Use no rows after this date, or after the period of this number."""
    parameters: Annotated[Any, written(str), Flag(MODEL, metavar="ARCHIVE")] = None
    """An archive whose fit is [updated](fitting.md#daily-updates), and not made again."""
    model: Annotated[Literal["static", "dynamic"], Flag(MODEL)] = "dynamic"
    """For a history: [`dynamic`](dynamic.md) or [`static`](fitting.md). A job with no `model` is
    static if it gives `volatility`, `copula_likelihood` or the `independence` copula."""


class LossFitKeys(Table):
    """The keys of [fit] for losses."""

    margin: Annotated[Names, Default("`auto`"), Flag(MODEL)] = Field(default=["auto"])
    """For losses: any [margin](jobs.md#model) but `constant`, `compound` and SciPy's. From `auto`
    or a list, AIC chooses."""
    margins: dict[str, Names] = Field(default_factory=dict)
    """The `margin` of single assets, such as `{ fire = "gpd" }`."""
    copula: Annotated[Names, Default("`auto`"), Flag(MODEL)] = Field(default=["auto"])
    """For losses: any [copula](jobs.md#model) but `skew_t`. From `auto` or a list, AIC chooses."""
    survival: Annotated[
        bool | None, Default("both where AIC chooses, else false"), Flag(MODEL, "--survival")
    ] = None
    """For losses: whether to fit survival copulas."""
    groups: list[list[str]] = Field(default_factory=list)
    """For `nested_clayton`: lists of assets, such as `[["A", "B"], ["C", "D"]]`."""
    copula_likelihood: Likelihood = "pairwise"
    """How a t copula's degrees of freedom are fitted: `pairwise` or `full`."""
    tail: Annotated[Number | None, Field(gt=0, le=0.5), Default("0.1")] = None
    """The share of the losses in a `spliced` margin's tail."""


class PortfolioKeys(Table):
    """The keys of [portfolio]."""

    holdings: Annotated[File, Default("equal exposures"), Flag(BOOK)] = None
    """A [file](inputs.md#holdings) with the columns `asset` and `exposure`, and any groups."""
    exposures: dict[str, Number] | None = None
    """In place of `holdings`: each asset's exposure, such as `{ A = 2, B = -1 }`."""
    positions: list[dict[str, Any]] | None = None
    """In place of `holdings`: a list of [positions](positions.md), such as options and layers."""
    books: Annotated[Any, written(str | list[str] | dict)] = None
    """[Many books](books.md): a folder, a pattern, a list of files or a table by name."""
    group_by: Annotated[Names, Flag(BOOK, repeated=True)] = Field(default_factory=list)
    """Columns of the holdings to sum the contributions by."""
    benchmark: Annotated[
        Any, written(Path | dict[str, float] | list[dict[str, Any]]), Flag(BOOK)
    ] = None
    """Holdings to measure the risk [against](positions.md#against-a-benchmark)."""
    reference: Annotated[
        Any, written(Path | dict[str, float] | list[dict[str, Any]]), Flag(BOOK)
    ] = None
    """Holdings whose risk the book's is given as a [ratio](controls.md#relative-var) to."""
    rate: Annotated[Number | None, Field(gt=-1, lt=1), Default("0"), Flag(BOOK)] = None
    """For [options](options.md): the yearly interest rate, continuously compounded."""

    implied_volatility: Annotated[Literal["moving", "fixed"], Flag(BOOK)] = "moving"
    """Whether [implied volatility](options.md#implied-volatility) is `moving` or `fixed`."""
    period: Annotated[Number | None, Field(gt=0), Default("1/252 for days"), Flag(BOOK)] = None
    """For options and bonds: one period, in years."""
    as_of: Day | None = None
    """The day that expiries and maturities count from."""
    factors: Annotated[
        Any, written(str | list[str]), Flag(BOOK, "--risk-factors", flags.parse_file_or_names)
    ] = None
    """Columns of the data, or a history of [factors](explaining.md#factors), to split risk over."""
    loadings: Annotated[Any, written(Path | dict[str, dict[str, float]]), Flag(BOOK)] = None
    """In place of a history of factors: a table of loadings, by asset and factor."""
    limits: Annotated[Any, written(Path | list[dict]), Flag(BOOK)] = None
    """A file of [limits](explaining.md#limits): `allocation`, `column`, `label` and `limit`."""
    column: Annotated[str | None, Flag(HOLDINGS, "--holdings-column")] = None
    """The holdings' column of amounts."""
    unit: Annotated[
        Literal["money", "weight", "percent", "quantity"] | None, Flag(HOLDINGS, "--holdings-unit")
    ] = None
    """What the holdings' amounts are: `money`, `weight`, `percent` or `quantity`."""
    value: Annotated[Number | None, Field(gt=0), Flag(HOLDINGS, "--holdings-value")] = None
    """The portfolio's value, which scales weights and a benchmark."""
    decimal: Annotated[Literal[".", ","] | None, Flag(HOLDINGS, "--holdings-decimal")] = None
    """The holdings' decimal mark, where their numbers leave that open: `"."` or `","`."""
    encoding: Annotated[str | None, Flag(HOLDINGS, "--holdings-encoding")] = None
    """The holdings' code page, such as `cp1250`."""
    sheet: Annotated[str | None, Flag(HOLDINGS, "--holdings-sheet")] = None
    """The holdings' sheet in a workbook."""
    day_first: Annotated[
        bool | None, Flag(HOLDINGS, "--holdings-day-first/--holdings-month-first")
    ] = None
    """Whether an expiry of 01/02/2024 is in February."""
    drop_unmatched: Annotated[bool, Flag(HOLDINGS)] = False
    """Leave out holdings that have no data, and say so."""


class CurveKeys(Table):
    """The keys of [curves.NAME]."""

    tenors: dict[str, Annotated[Number, Field(gt=0, le=100)]]
    """Each of the [curve's](bonds.md#curves) columns with its years: `{ "2y" = 2, "10y" = 10 }`."""

    kind: Literal["zero", "par"] = "zero"
    """Whether the columns are continuously compounded `zero` rates, or `par` yields."""

    rates: Annotated[dict[str, Number] | None, Default("the history's last")] = None
    """Today's rate at each tenor, in percent."""

    frequency: Literal[1, 2, 4] = 2
    """The coupons in a year of the bonds behind par yields."""

    currency: Annotated[Currency | None, Default("the base")] = None
    """The currency of the bonds that are valued on it."""


class StatisticKeys(Table):
    """The keys of an allocation's `statistic`."""

    measure: Annotated[str, Flag(QUESTION, "--statistic", str.casefold, choices="mean var rvar es")]
    """What to give of each position's loss in the crisis. Without it, the mean is given."""
    level: Annotated[Levels, replace(_LEVELS_FLAG, spelling="--statistic-level")] = None
    """The statistic's own level."""


Statistic = Annotated[Any, written(str | StatisticKeys)]


class LossFunctionKeys(Table):
    """The keys of an allocation's `loss` that have flags. Each family checks its own."""

    family: Annotated[
        str, Flag(SHORTFALL, "--loss", choices="quadratic exponential mixed asymmetric")
    ]
    """The family of the [loss function](shortfall.md#loss-functions)."""
    alpha: Annotated[float | None, Flag(SHORTFALL)] = None
    """The loss function's systemic weight."""
    h: Annotated[str | None, Flag(SHORTFALL)] = None
    """For the `mixed` loss: `linear`, `quadratic` or `exponential`."""
    beta: Annotated[float | None, Flag(SHORTFALL)] = None
    """The slope of a linear `h`."""
    gain: Annotated[float | None, Flag(SHORTFALL)] = None
    """For the `asymmetric` loss: a gain's weight."""


class AllocationKeys(Table):
    """The keys of [allocate.NAME]."""

    measure: Annotated[str | None, Flag(QUESTION, parse=str.casefold, choices=_MEASURES)] = None
    """The portfolio's [risk measure](measures.md). With no job, the default is `es`."""
    level: Annotated[Levels, _LEVELS_FLAG] = None
    """A confidence, such as 0.99. `rvar` takes two, and `std`, the distortions and `shortfall`
    none. With no job, the default is 0.975."""
    loading: Annotated[Any, written(float), Flag(QUESTION)] = None
    """For `gini` and [`wang`](measures.md#distortion-measures): the load on risk."""
    power: Annotated[Any, written(float), Flag(QUESTION)] = None
    """The parameter of `proportional_hazard` and `dual_power`."""
    net_of_mean: Annotated[bool, Flag(QUESTION)] = False
    """Take off each position's mean loss."""
    by: Annotated[str | None, Flag(QUESTION)] = None
    """A column of the holdings, whose [groups](measures.md#groups) each count as one loss."""
    splits: Annotated[bool, Flag(QUESTION)] = False
    """Also give the [proportional and covariance splits](measures.md#the-simpler-splits)."""
    event: Any = None
    """[Linear constraints](measures.md#crisis-events) on the losses, in place of a measure."""
    statistic: Annotated[Statistic, Default("the mean")] = None
    """What to give of each loss in the event. A table whose `measure` is `var` gives
    [CoVaR](measures.md#covar-and-coes) at its `level`."""
    statistics: dict[str, Statistic] = Field(default_factory=dict)
    """The `statistic` of single assets, by asset."""
    loss: Any = None
    """For [`shortfall`](shortfall.md): the loss function."""
    threshold: Annotated[Number | None, Field(ge=0), Flag(SHORTFALL)] = None
    """For `shortfall`: the acceptable mean of the loss function."""
    nonnegative: Annotated[bool | None, Flag(SHORTFALL, "--nonnegative")] = None
    """For `shortfall`: allow no negative share."""
    shock: dict[str, Number] | None = None
    """For `shortfall`: the direction of a sensitivity, by asset."""
    horizon: Annotated[Whole, Field(ge=1, le=100_000), Flag(QUESTION)] = 1
    """The [periods](horizons.md) that the loss covers."""
    compound: Annotated[bool, Flag(QUESTION)] = False
    """Hold the positions over the horizon, so that returns compound."""
    max_return: Annotated[Number | None, Field(gt=0, le=1), Flag(QUESTION)] = None
    """A bound on the size of one period's return, which `compound` needs."""
    group_standalone: Annotated[bool, Flag(QUESTION)] = False
    """Also give each group's risk by itself."""
    method: Annotated[str, Flag(ACCURACY, choices=_METHODS)] = "auto"
    """The [estimator](methods.md). `auto` suits nearly every job. A result names the one used."""
    tolerance: Annotated[Number | None, Field(gt=0, lt=1), Default("0.005"), Flag(ACCURACY)] = None
    """The relative standard error to reach. With refits, the default is a fifth of the estimation
    error, from 0.005 to 0.05."""
    absolute_tolerance: Annotated[Number | None, Field(ge=0), Flag(ACCURACY)] = None
    """A standard error that is small enough, whatever the result's size."""
    draws: Annotated[Whole | None, Field(ge=100), Flag(ACCURACY)] = None
    """A fixed number of draws, in place of a tolerance."""
    max_draws: Annotated[Whole | None, Field(ge=100), Flag(ACCURACY)] = None
    """The run stops at this many draws, with a warning."""
    refits: Annotated[
        Whole | None, Field(ge=0, le=100_000), Default("20 where they apply"), Flag(ACCURACY)
    ] = None
    """Further fits of the model, which measure [estimation error](estimation.md). 0 makes none."""
    options: dict[str, Any] = Field(default_factory=dict)
    """The method's own settings."""


_Fraction = Annotated[Number, Field(ge=0, le=1)]


class CreditKeys(Table):
    """The keys of [credit]."""

    loans: Annotated[Any, written(Path | list[dict])]
    """A [file of loans](loans.md#the-loans), with a row for each."""
    ratings: Annotated[Any, written(Path | dict[str, float])] = None
    """Each rating's `pd`, as a table or a file, for the loans that give none."""
    lgd: _Fraction | None = None
    """The mean loss given default of the loans that give none."""
    lgd_sd: _Fraction = 0.0
    """The `lgd_sd` of the loans that give none, but at most 90% of what a beta law can have."""
    lgd_correlation: Annotated[Number, Field(ge=-1, le=1)] = 0.0
    """The correlation of a loss given default's normal score with a fall in its sector's factor."""
    correlation: Annotated[_Fraction | None, Default("Basel's")] = None
    """The asset correlation of the loans that give none."""
    sector_correlation: Annotated[
        Any, written(float | Path), Default("1, or with `loadings` 0")
    ] = None
    """The correlation between the sectors' factors: a number, or a file with a matrix."""
    loadings: Annotated[Any, written(Path)] = None
    """A file with a row for each obligor, loan or sector, and a column for each factor."""
    df: Annotated[Number, Field(ge=1)] | None = None
    """The degrees of freedom of a t copula, in place of the Gaussian."""
    sheet: str | None = None
    """The sheet of a workbook of loans."""
    encoding: str | None = None
    """The code page of the file of loans, such as `cp1250`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark in the file of loans, where its numbers leave that open."""


class StressKeys(Table):
    """The keys of [stress.NAME]."""

    start: Day | None = None
    """A past period runs from the close of this date."""
    end: Day | None = None
    """A past period runs to the close of this date."""
    proxy: str | dict[str, str] | None = None
    """The column that stands in where an asset did not trade, or one for each asset."""
    shocks: dict[str, Number] | None = None
    """In place of a period: returns over one period, by asset."""
    others: Annotated[Literal["conditional", "still"] | None, Default("`conditional`")] = None
    """With `shocks`: whether the other factors are drawn given those, or do not move."""
    worst: Annotated[Whole | None, Field(ge=1)] = None
    """In place of dates: the length of the [worst past stretch](controls.md#the-worst-year)."""


class ClearingKeys(Table):
    """The keys of [clearing]."""

    by: str = "member"
    """The column of the holdings that names the members."""
    margin_level: float = 0.99
    """A member's margin is its own VaR at this level."""
    both_sides: bool = True
    """A member's margin is the opposite book's VaR, if that is larger."""
    fund_level: Annotated[float, Default("1 − 1/7,500")] = 1 - 1 / 7500
    """The level of a member's stressed loss."""
    cover: Literal["emir", "two_largest"] = "two_largest"
    """The losses beyond margin that the fund covers: the `two_largest`, or with `emir` the largest,
    or the next two if their sum is greater."""
    multiplier: Annotated[Number, Field(gt=0)] = 1.0
    """Scales the fund, as for a longer close-out."""
    systemic_level: float = 0.99
    """The level of marginal ES and ΔCoVaR."""
    draws: Annotated[Whole | None, Field(ge=1000), Default("at most 200,000")] = None
    """The draws behind marginal ES and ΔCoVaR."""


class BacktestKeys(Table):
    """The keys of [backtest]."""

    window: Annotated[Whole | None, Field(ge=30), Default("that of `[fit]`, or else 500")] = None
    """The returns behind each fit of a [backtest](backtests.md)."""
    refit_every: Annotated[Whole, Field(ge=1)] = 25
    """The forecasts from one fit."""
    start: Annotated[Day | None, Default("the first possible")] = None
    """The date of the first forecast."""
    books: Annotated[File, Default("the portfolio")] = None
    """[Books that change](backtests.md#books-that-change): a file of `date`, `book`, `asset` and
    `exposure`."""
    profits: File = None
    """A file of [actual profits](controls.md#actual-profits) by `date`, to test against."""


def _in_order(ends: list[float]) -> list[float]:
    if not ends[0] <= ends[1]:
        raise ValueError("the least must come first")
    return ends


_Range = Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_in_order)]
_Positive = Annotated[Number, Field(gt=0)]
_Price = Annotated[Number, Field(ge=0)]


class OptimiseKeys(Table):
    """The keys of [optimise]."""

    allocation: Annotated[
        str | None, Default("the first, or for `trade` the first with limits")
    ] = None
    """The allocation whose risk is [optimised](optimising.md)."""
    objective: Literal["budget", "least", "trade"] = "budget"
    """Risk budgets, the least risk, or the smallest trade that meets the limits."""
    budgets: Annotated[list[_Positive] | dict[str, _Positive] | None, Default("equal")] = None
    """Each position's share of the risk, or with `by` each group's."""
    by: Annotated[str | None, Default("the allocation's")] = None
    """For budgets: a column of the holdings. A group's positions keep their proportions."""
    candidates: Annotated[Names, Default("all")] = Field(default_factory=list)
    """The positions that may change, and any assets that may be added."""
    bounds: Annotated[_Range | dict[str, _Range] | None, Default("[0, 1], or for `trade` none")] = (
        None
    )
    """Each exposure's least and greatest share of the sum: one pair, or a pair by position."""
    sizes: dict[str, _Range] = Field(default_factory=dict)
    """In place of `bounds`, by position: its least and greatest quantity, face or share."""
    total: Annotated[
        _Positive | Literal["free", "gross"] | None, Default("as it is, or for `trade` free")
    ] = None
    """The sum of the exposures, or `free`. With `gross`, budgets keep signs and gross exposure."""
    exposures: dict[str, _Range | dict[str, _Range]] = Field(default_factory=dict)
    """By column: each group's least and greatest share of the sum, as one pair or by label."""
    profit: Number | None = None
    """The least expected profit."""
    turnover: _Price | None = None
    """The most that may be bought and sold together, as a share of the sum."""
    cost: _Price | dict[str, _Price] | None = None
    """What a unit of exposure costs to trade, for all or by position. It counts as a loss."""
    tolerance: Annotated[_Positive | None, Default("0.005, or for `least` 0.02")] = None
    """The relative simulation error of the new exposures."""

    @model_validator(mode="after")
    def _check_objective(self) -> Self:
        own = ("cost", "turnover") if self.objective == "budget" else ("budgets", "by")
        for key in (key for key in own if getattr(self, key) is not None):
            raise ValueError(f"{key!r} does not go with the objective {self.objective!r}")
        if self.objective == "budget" and self.total == "free":
            raise ValueError("budgets need a total, since they fix only the proportions")
        if self.objective != "budget" and self.total == "gross":
            raise ValueError("only budgets can keep the gross exposure")
        return self


class ArchiveKeys(Table):
    """The keys of [archive]."""

    keep_samples: Annotated[Whole, Field(ge=0), Flag(WHERE)] = 10_000
    """The number of draws that each stage of an archive stores."""


#: Each table that has flags, after its place in a job. An allocation's place omits its name.
TABLES_WITH_FLAGS: list[tuple[tuple[str, ...], type[Table]]] = [
    (("data",), DataKeys),
    (("fit",), HistoryFitKeys),
    (("fit",), LossFitKeys),
    (("portfolio",), PortfolioKeys),
    (("allocate", "loss"), LossFunctionKeys),
    (("allocate",), AllocationKeys),
    (("allocate", "statistic"), StatisticKeys),
    (("archive",), ArchiveKeys),
    ((), TopKeys),
]
