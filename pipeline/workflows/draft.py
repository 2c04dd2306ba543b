"""Draft a commented job for a user's files."""

import json
import os
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...data.contents import Content, are_volatilities, content_of
from ...data.files.reading import Reading
from ...data.holdings.entries import numbered_names
from ...data.holdings.statements.matrix import read_matrix
from ...data.market.asset_names import AssetNames
from ...data.market.panel import FILE_ENDINGS
from ...data.market.yield_curves import curve_tables
from ...models.errors import InputError, name_list, suggestion
from ..job.keys import KINDS
from ..text import printable

_HEAD = """\
# A job for `riskalloc run`. Paths are relative to this file, and a line after # has no effect.
# docs/jobs.md has every key, and `riskalloc schema` lets an editor check them.

seed = 0   # the same seed gives the same numbers
"""
_HISTORY_KEYS = """\
# weekly = true          # for the risk of a week, from daily rows
# differences = ["5Y"]   # columns that are yields or spreads, whose changes are modelled
"""
_ROW_KEYS = """\
# columns = ["a", "b"]   # if only some columns are risks
# sign = "profit"        # if a loss is negative
"""
_CENSORED = '# censored = { a = "limit" }   # if a column of policy limits cuts a\'s losses off\n'
_FITS = {
    "prices": """\
[fit]
# model = "static"   # in place of the default, "dynamic", whose correlations move
# window = 1000      # fit only so many latest returns
""",
    "losses": """\
[fit]
margin = "auto"   # each risk's law, chosen by AIC. `riskalloc fit` shows how well the tails fit
copula = "auto"   # their dependence, likewise
""",
}
_REFITS = "# refits = 0   # quicker than the default of 20, but gives no estimation error\n"
_MARKET_RISK = f"""\
[allocate.es975]   # expected shortfall: the mean loss in the worst 2.5% of periods
measure = "es"
level = 0.975
{_REFITS}
[allocate.var99]   # the loss that is passed in 1% of periods
measure = "var"
level = 0.99
# horizon = 10   # over so many periods

# [stress.crash]   # today's book through a past period
# start = 2020-02-19
# end = 2020-03-23

# [backtest]       # for `riskalloc backtest`, which says whether the model suits this book
# window = 500
"""
_CAPITAL = """\
[allocate.es99]   # expected shortfall: the mean loss in the worst 1% of rows
measure = "es"
level = 0.99
# net_of_mean = true   # for the unexpected loss alone
"""
_CREDIT_RISK = """\
[allocate.es999]   # expected shortfall: the mean loss in the worst year in 1,000
measure = "es"
level = 0.999
"""
_CLEARING = """\
[clearing]   # each member's margin, and a default fund with its splits
by = {by}
margin_level = 0.99
# cover = "emir"   # in place of the default, "two_largest"
"""
_HISTORIES, _VOLATILITIES = ("prices", "returns", "yields"), "implied_volatilities"
_NO_HOLDINGS = "no file was taken for holdings, so the job gives every asset an equal weight."


@dataclass(frozen=True)
class Draft:
    """The job's text, what each file was taken for, and what the job assumes for want of one."""

    text: str
    contents: Sequence[Content]
    warnings: Sequence[str]


def draft_job(paths: Sequence[Path], folder: Path, kind: str | None = None) -> Draft:
    """Draft a job that will lie in `folder`. `kind` overrules the guess of what the data is."""
    if kind not in (None, *KINDS):
        raise InputError(f"unknown --kind {kind!r}. {suggestion(str(kind), KINDS)}")
    contents = list(_contents(paths)) if paths else list(_within(Path()))
    if not kind and (loans := _one(contents, "loans")):
        return Draft("\n".join([_HEAD, _credit_tables(loans, contents, folder)]), contents, [])
    contents = [_as_volatilities(own, contents) for own in contents]
    data = _the_data(contents)
    contents = [_as_members(own, data) for own in contents if own.path != data.path]
    data = replace(data, kind=kind, reason="--kind says so") if kind else data
    history = data.kind in _HISTORIES
    parts = [_HEAD, _data_table(data, contents, folder), *_curve_tables([data, *contents])]
    if data.kind != "scenarios":
        parts.append(_FITS["prices" if history else "losses"])
    parts.append(_portfolio_table(contents, folder, history))
    if members := _one(contents, "members"):
        parts.append(_CLEARING.format(by=_toml(members.names[0])))
    elif history:
        parts.append(_MARKET_RISK)
    else:
        parts.append(_CAPITAL + _REFITS if data.kind == "losses" else _CAPITAL)
    held, _ = _holdings(contents)
    for own in (own for own in contents if not (held or own.kind or own.prose)):
        raise InputError(
            f"{own.path} may be the holdings, but cannot be read as such: {own.reason}. Correct "
            f"it, or for a job with no holdings name the data alone: `riskalloc init {data.path}`."
        )
    warnings = [_NO_HOLDINGS] if history and not held else []
    return Draft("\n".join(parts), [data, *contents], warnings)


def _comment(text: str) -> str:
    """Any text, as lines that a job passes over."""
    return "".join(f"# {line}\n" for line in textwrap.wrap(printable(text), 98))


def _contents(paths: Sequence[Path]) -> Iterator[Content]:
    """What each file holds. A folder is the data itself, if it can be read as a whole."""
    for path in dict.fromkeys(paths):
        if not path.exists():
            raise InputError(f"{path}: there is no such file. Check the path.")
        found = content_of(path)
        yield from _within(path) if path.is_dir() and not found.kind else [found]


def _within(folder: Path) -> Iterator[Content]:
    for path in sorted(folder.iterdir()):
        table = path.is_file() and path.name.casefold().endswith(FILE_ENDINGS)
        if table and not path.name.startswith((".", "~$")):
            yield content_of(path)


def _the_data(contents: Sequence[Content]) -> Content:
    found = [own for own in contents if own.kind in KINDS]
    found = found or [own for own in contents if own.kind == "yields"][:1]
    found = found or [replace(x, kind="prices") for x in contents if x.kind == _VOLATILITIES]
    found = found or [replace(x, kind="prices") for x in contents if x.kind == "exchange_rates"]
    if len(found) > 1:
        listed = name_list([f"{own.path} ({own.kind})" for own in found])
        raise InputError(f"a job has one file of data, but there are {listed}. Name the files.")
    if not found:
        seen = "".join(f" {own.path}: {own.reason}." for own in contents[:5])
        raise InputError(
            f"no file holds prices, returns, losses or scenarios.{seen} Name one, as in "
            "`riskalloc init prices.csv holdings.csv`."
        )
    return found[0]


def _one(contents: Sequence[Content], kind: str) -> Content | None:
    found = [own for own in contents if own.kind == kind]
    if len(found) > 1:
        listed = name_list([str(own.path) for own in found])
        raise InputError(f"{listed} all look like {kind.replace('_', ' ')}. Name only one.")
    return found[0] if found else None


def _as_members(content: Content, data: Content) -> Content:
    """A matrix of members can be known only by the data's assets, which head its columns."""
    if content.kind or content.path.is_dir():
        return content
    rows = read_matrix(content.path, "", Reading("portfolio"), AssetNames(data.names), None)
    if rows is None:
        return content
    return Content(content.path, "members", f"it has {rows.summary}", tuple(rows.columns))


def _as_volatilities(content: Content, contents: Sequence[Content]) -> Content:
    """Volatilities that no name betrays can be known only beside the history of their assets."""
    if not any(are_volatilities(content, other) for other in contents if other is not content):
        return content
    return replace(
        content, kind=_VOLATILITIES, reason="it has the prices' headings, and moves more"
    )


def _curve_tables(contents: Sequence[Content]) -> Iterator[str]:
    tables = {}
    for own in (own for own in contents if own.kind == "yields"):
        for name, table in curve_tables(list(own.names), own.path.name).items():
            tables[next(x for x in numbered_names(name) if x not in tables)] = table
    for name, table in tables.items():
        tenors = ", ".join(f"{_toml(x)} = {years:.6g}" for x, years in table["tenors"].items())
        yield (
            f"[curves.{name if name.isalnum() else _toml(name)}]   # for bonds and swaps\n"
            f"tenors = {{ {tenors} }}   # in years\n"
            f'kind = "{table["kind"]}"   # "par" yields or "zero" rates. This is a guess\n'
        )


def _data_table(data: Content, others: Sequence[Content], folder: Path) -> str:
    text = "[data]\n" + _comment(f"Taken for {data.kind}, since {data.reason}.")
    if data.kind != "yields":
        text += f"{data.kind} = {_path(data, folder)}\n"
    if data.kind not in _HISTORIES:
        if data.kind == "losses":
            text += _CENSORED
        elif data.probability:
            text += f"probability = {_toml(data.probability)}\n"
        return text + _ROW_KEYS
    if yields := [_path(own, folder) for own in (data, *others) if own.kind == "yields"]:
        text += f"yields = [{', '.join(yields)}]\n"
    if implied := _one(others, _VOLATILITIES):
        text += f"{_VOLATILITIES} = {_path(implied, folder)}\n"
        text += "# implied_tenor = 0.25   # their expiry in years, if it is not 30 days\n"
    if rates := _one(others, "exchange_rates"):
        text += f"exchange_rates = {_path(rates, folder)}\n"
        text += f'currency = "{rates.base}"   # of the results. This is a guess\n'
    return text + _HISTORY_KEYS


def _credit_tables(loans: Content, contents: Sequence[Content], folder: Path) -> str:
    text = f"[credit]\nloans = {_path(loans, folder)}\n"
    if ratings := _one(contents, "ratings"):
        text += f"ratings = {_path(ratings, folder)}\n"
    elif "pd" not in loans.names:
        text += (
            "# ratings = { A = 0.0006, BBB = 0.002 }   # each rating's pd, which the loans need\n"
        )
    if "lgd" not in loans.names:
        text += "lgd = 0.45   # Basel's for a senior loan with no collateral. The file gives none\n"
    if "sector" in loans.names:
        text += "# sector_correlation = 0.5   # by default 1, as in Basel's formula\n"
    text += "# lgd_sd = 0.25   # if the loss given default varies\n# df = 8   # for a t copula\n\n"
    if limits := _one(contents, "limits"):
        text += f"[portfolio]\nlimits = {_path(limits, folder)}\n\n"
    return text + _CREDIT_RISK


def _holdings(contents: Sequence[Content]) -> tuple[list[Content], Content | None]:
    """The files that are held, and their benchmark. A benchmark alone is what is held."""
    held = [own for own in contents if own.kind in ("holdings", "members")]
    benchmark = _one(contents, "benchmark")
    return ([benchmark], None) if benchmark and not held else (held, benchmark)


def _portfolio_table(contents: Sequence[Content], folder: Path, history: bool) -> str:
    held, benchmark = _holdings(contents)
    text = "[portfolio]\n"
    if not held:
        usual = "the assets have equal weights" if history else "each risk counts once"
        text += f"# With no holdings, {usual}.\n"
        text += '# holdings = "holdings.csv"   # the columns asset and exposure, and any groups\n'
    elif len(held) == 1:
        text += f"holdings = {_path(held[0], folder)}\n"
    else:
        text += f"books = [{', '.join(_path(own, folder) for own in held)}]   # each by itself\n"
    shared = [
        name for name in (held[0].names if held else ()) if all(name in x.names for x in held)
    ]
    if shared and held[0].kind != "members":
        text += f"group_by = {_toml(shared[:2])}   # sum the contributions by these columns\n"
    if benchmark:
        text += f"benchmark = {_path(benchmark, folder)}   # the risk is that of the difference\n"
    if limits := _one(contents, "limits"):
        text += f"limits = {_path(limits, folder)}\n"
    return text


def _path(content: Content, folder: Path) -> str:
    if content.path.is_absolute():
        return _toml(content.path.as_posix())
    place = content.path.parent.resolve() / content.path.name
    return _toml(Path(os.path.relpath(place, folder.resolve())).as_posix())


def _toml(value: object) -> str:
    """JSON's strings and lists are TOML's too, but for one control character."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
