"""The arguments of `riskalloc allocate`, which stand for the keys of a job."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .help import choices
from .loading import load_commands
from .options import (
    KINDS,
    AsOf,
    Draws,
    Output,
    Parameters,
    Portfolio,
    Refits,
    Seed,
    Tolerance,
    Where,
)

MEASURES = "var rvar es std gini wang proportional_hazard dual_power shortfall"
METHODS = (
    "auto exact line importance mc mh hmc gibbs smc ibp kernel regression fhs fourier chebyshev"
    " smoothed empirical"
)


def allocate(
    *,
    prices: Annotated[
        Path, Argument(help="Dates and a column of prices for each asset, or see --kind.")
    ],
    holdings: Annotated[
        Path | None, Option(help="A table: asset, exposure, groups.  [default: equal weights]")
    ] = None,
    measure: Annotated[
        str,
        Option(
            help="var, rvar, es (or cvar, tvar, cte), std, gini, wang, "
            "proportional_hazard, dual_power or shortfall.",
            autocompletion=choices(MEASURES),
        ),
    ] = "es",
    level: Annotated[
        list[str] | None,
        Option(help="The confidence; for rvar two, as 0.975,0.99.  [default: 0.975]"),
    ] = None,
    loading: Annotated[float | None, Option(help="For gini and wang: the load on risk.")] = None,
    power: Annotated[float | None, Option(help="For proportional_hazard and dual_power.")] = None,
    net_of_mean: Annotated[
        bool, Option("--net-of-mean", help="Take off each position's mean loss.")
    ] = False,
    by: Annotated[
        str | None, Option(help="A column of the holdings. Each group counts as one loss.")
    ] = None,
    splits: Annotated[
        bool, Option("--splits", help="Also give the proportional and covariance splits.")
    ] = False,
    statistic: Annotated[
        str,
        Option(
            help="Of each position in the crisis: mean, var, rvar or es.",
            autocompletion=choices("mean var rvar es"),
        ),
    ] = "mean",
    statistic_level: Annotated[list[str] | None, Option(help="That statistic's own level.")] = None,
    loss: Annotated[
        str | None,
        Option(
            help="For shortfall: quadratic, exponential, mixed or asymmetric.",
            autocompletion=choices("quadratic exponential mixed asymmetric"),
        ),
    ] = None,
    alpha: Annotated[float | None, Option(help="The loss's systemic weight.")] = None,
    h: Annotated[
        str | None, Option("--h", help="For the mixed loss: linear, quadratic or exponential.")
    ] = None,
    beta: Annotated[float | None, Option(help="The slope of a linear h.")] = None,
    gain: Annotated[float | None, Option(help="For the asymmetric loss: a gain's weight.")] = None,
    threshold: Annotated[float | None, Option(help="The acceptable expected loss.")] = None,
    nonnegative: Annotated[
        bool, Option("--nonnegative", help="For shortfall: allow no negative share.")
    ] = False,
    horizon: Annotated[int, Option(help="The periods that the loss covers.")] = 1,
    compound: Annotated[bool, Option("--compound", help="Compound the periods' returns.")] = False,
    max_return: Annotated[
        float | None, Option(help="For that: a bound on each return's size.")
    ] = None,
    method: Annotated[
        str,
        Option(
            help="auto, exact, line, importance, mc, mh, hmc, gibbs, smc, ibp, kernel, "
            "regression or fhs; for scenarios smoothed or empirical; for shortfall mc, fourier or "
            "chebyshev.",
            autocompletion=choices(METHODS),
        ),
    ] = "auto",
    tolerance: Tolerance = None,
    absolute_tolerance: Annotated[
        float | None, Option(help="A standard error that is enough.")
    ] = None,
    draws: Draws = None,
    max_draws: Annotated[int | None, Option(help="Stop here, with a warning.")] = None,
    refits: Refits = None,
    portfolio: Portfolio,
    limits: Annotated[Path | None, Option(help="A file of limits on the risk.")] = None,
    risk_factors: Annotated[
        str | None, Option(help="Columns to split the risk over, as A,B, or a history of factors.")
    ] = None,
    loadings: Annotated[
        Path | None, Option(help="Or a table of loadings, by asset and factor.")
    ] = None,
    group_standalone: Annotated[
        bool, Option("--group-standalone", help="Also give each group's risk by itself.")
    ] = False,
    kind: Annotated[
        str,
        Option(
            help="What the file holds: prices, returns, losses or scenarios.",
            autocompletion=choices(KINDS),
        ),
    ] = "prices",
    columns: Annotated[
        str | None, Option(help="For losses and scenarios: the risks, as A,B,C.")
    ] = None,
    decimal: Annotated[str | None, Option(help="The data's decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, Option(help="Its encoding, such as cp1250.")] = None,
    sheet: Annotated[str | None, Option(help="Its sheet in a workbook.")] = None,
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read 01/02/2024.")
    ] = None,
    percent: Annotated[
        bool | None, Option(help="Whether returns are percentages.  [default: by their sizes]")
    ] = None,
    adjust_splits: Annotated[
        bool | None, Option(help="Divide out clear splits, and drop bad ticks.  [default: on]")
    ] = None,
    synchronise: Annotated[
        bool | None, Option(help="Move markets that close early to the last close.  [default: on]")
    ] = None,
    weekly: Annotated[bool, Option("--weekly", help="Use returns over seven days.")] = False,
    sign: Annotated[
        str | None,
        Option(
            help="What the columns of scenarios hold: loss or profit.",
            autocompletion=choices("loss profit"),
        ),
    ] = None,
    probability: Annotated[str | None, Option(help="The column that weights them.")] = None,
    periods: Annotated[
        int | None, Option(help="The number that a period or event loss table covers.")
    ] = None,
    censored: Annotated[
        list[str] | None,
        Option(help="For losses: a risk's limit, or its column of limits or flags, as loss=limit."),
    ] = None,
    differences: Annotated[
        list[str] | None, Option(help="Columns that are levels, such as yields, as A,B.")
    ] = None,
    currency: Annotated[str | None, Option(help="The base currency, such as USD.")] = None,
    currencies: Annotated[
        list[str] | None, Option(help="Those that the holdings do not give, as SAP=EUR,BP=GBP.")
    ] = None,
    exchange_rates: Annotated[
        Path | None, Option(help="A history with columns such as EURUSD or USDJPY.")
    ] = None,
    returns: Annotated[
        str | None,
        Option(
            help="The returns made from prices: simple or log.  [default: simple]",
            autocompletion=choices("simple log"),
        ),
    ] = None,
    model: Annotated[
        str | None,
        Option(
            help="For a history: dynamic or static.  [default: dynamic]",
            autocompletion=choices("static dynamic"),
        ),
    ] = None,
    margin: Annotated[
        str | None, Option(help="The family.  [default: skew_t, or for losses auto]")
    ] = None,
    copula: Annotated[
        str | None, Option(help="The family.  [default: skew_t; t if static; auto for losses]")
    ] = None,
    survival: Annotated[
        bool, Option("--survival", help="For losses: the survival copula.")
    ] = False,
    window: Annotated[int | None, Option(help="Fit only this many latest returns.")] = None,
    volatility: Annotated[
        str | None,
        Option(
            help="garch or gjr.  [default: gjr; garch if static]",
            autocompletion=choices("garch gjr"),
        ),
    ] = None,
    factors: Annotated[int | None, Option(help="Approximate the correlations by so many.")] = None,
    as_of: AsOf = None,
    parameters: Parameters = None,
    keep_samples: Annotated[
        int | None, Option(min=0, help="Draws that each stage stores.  [default: 10000]")
    ] = None,
    seed: Seed = 0,
    where: Where,
    output: Output,
) -> None:
    """Allocate one risk measure from a data file, with no job file."""
    commands = load_commands()
    shape = {"family": loss, "alpha": alpha, "h": h, "beta": beta, "gain": gain}
    table = {
        "measure": measure.casefold(),
        "level": commands.parse_levels(level),
        "loading": loading,
        "power": power,
        "net_of_mean": net_of_mean,
        "by": by,
        "splits": splits,
        "statistic": {
            "measure": statistic.casefold(),
            "level": commands.parse_levels(statistic_level),
        },
        "loss": {key: value for key, value in shape.items() if value is not None} or None,
        "threshold": threshold,
        "nonnegative": nonnegative or None,
        "horizon": horizon,
        "compound": compound,
        "max_return": max_return,
        "group_standalone": group_standalone,
        "method": method,
        "tolerance": tolerance,
        "absolute_tolerance": absolute_tolerance,
        "draws": draws,
        "max_draws": max_draws,
    } | ({} if refits is None else {"refits": refits})
    fitting = {
        "model": model,
        "margin": margin,
        "copula": copula,
        "survival": survival or None,
        "returns": returns,
        "window": window,
        "volatility": volatility,
        "factors": factors,
        "as_of": as_of,
        "parameters": parameters,
    }
    given = {key: value for key, value in fitting.items() if value is not None}
    source = {kind: prices, "columns": columns and [name.strip() for name in columns.split(",")]}
    source |= {"decimal": decimal, "encoding": encoding, "sheet": sheet, "day_first": day_first}
    source |= {"percent": percent, "adjust_splits": adjust_splits, "weekly": weekly, "sign": sign}
    source["synchronise"] = synchronise
    limited = [pair.rpartition("=") for pair in censored or ()]
    source |= {"probability": probability, "periods": periods}
    source["censored"] = {name.strip(): limit.strip() for name, _, limit in limited} or None
    levels = [name.strip() for names in differences or () for name in names.split(",")]
    source |= {"differences": levels, "currency": currency, "exchange_rates": exchange_rates}
    pairs = [pair.rpartition("=") for text in currencies or () for pair in text.split(",")]
    source["currencies"] = {name.strip() or code: code.strip() for name, _, code in pairs} or None
    held = portfolio.keys() | {"holdings": holdings, "limits": limits, "loadings": loadings}
    listed = risk_factors and "," in risk_factors and not Path(risk_factors).exists()
    held["factors"] = [x.strip() for x in str(risk_factors).split(",")] if listed else risk_factors
    commands.run(
        commands.single_job(source, held, [table], given, seed, keep_samples), where, output
    )
