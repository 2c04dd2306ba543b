"""The sections of every kind of result."""

from ..results.allocation import Allocation
from ..results.backtest import Backtest, Backtests, BookBacktests
from ..results.books import Books
from ..results.change import Change, WhatIf
from ..results.clearing import Clearing
from ..results.explanation import Explanation, Explanations
from ..results.optimised import Optimised
from ..results.result import Fit, Result
from ..results.rows import total_rows
from ..results.stress import Stress
from ..results.tabular import Tabular
from .accounts import exceedance_sections
from .allocations import allocation_section, limit_sections
from .backtests import backtest_sections, summary_rows
from .changes import explanation_section, whatif_section
from .clearing import clearing_section
from .fits import fit_section
from .optimised import optimised_sections
from .runs import books_section, run_sections
from .sections import Section, keyed
from .stress import stress_section


def sections_of(result: Tabular) -> list[Section]:
    """Describe a result. A job of many books gives only the list of its books."""
    match result:
        case Books():
            return [books_section(result)]
        case Result():
            return list(run_sections(result))
        case Allocation():
            totals = Section(sheets={"totals": total_rows([result])})
            return [
                allocation_section(result),
                totals,
                *exceedance_sections([result]),
                *limit_sections([result]),
            ]
        case WhatIf(allocations=changes):
            parts = [keyed(whatif_section(own), allocation=name) for name, own in changes.items()]
            shown = Section(opening=[result.shown] if result.shown else [])
            return [shown, *parts, *limit_sections([own.after for own in changes.values()])]
        case Optimised():
            return optimised_sections(result)
        case Change():
            return [whatif_section(result), *limit_sections([result.after])]
        case Explanations(explanations=found):
            return [keyed(explanation_section(x), allocation=name) for name, x in found.items()]
        case Explanation():
            return [explanation_section(result)]
        case Backtests():
            return _with_forecasts(result, result.each())
        case BookBacktests():
            return _with_forecasts(result, list(result.books.values()))
        case Backtest():
            return _with_forecasts(result, [result])
        case Stress():
            return [stress_section(result.title, result)]
        case Clearing():
            return [clearing_section(result)]
        case Fit():
            return [fit_section(result)]
    raise TypeError(f"{type(result).__name__} has no sections.")


def _with_forecasts(result: Tabular, backtests: list[Backtest]) -> list[Section]:
    sheets = {"forecasts": result.to_frame(), "tests": summary_rows(backtests)}
    return [Section(sheets=sheets), *backtest_sections(backtests)]
