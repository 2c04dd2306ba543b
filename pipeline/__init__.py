"""The job, the engine, workflows, results and the command.

Names are imported on first use, so that `riskalloc --help` loads no numerical library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import (
        AllocationWarning,
        allocate,
        backtest,
        contents,
        explain,
        fit,
        load,
        optimise,
        remove,
        report,
        run,
        whatif,
    )
    from .results.allocation import Allocation
    from .results.backtest import Backtest, Backtests, BookBacktests
    from .results.books import Books
    from .results.change import Change, WhatIf
    from .results.clearing import Clearing
    from .results.explanation import Explanation, Explanations
    from .results.optimised import Optimised
    from .results.result import Fit, Result
    from .results.samples import Statistic
    from .results.stress import Stress

__all__ = [
    "Allocation",
    "AllocationWarning",
    "Backtest",
    "Backtests",
    "BookBacktests",
    "Books",
    "Change",
    "Clearing",
    "Explanation",
    "Explanations",
    "Fit",
    "Optimised",
    "Result",
    "Statistic",
    "Stress",
    "WhatIf",
    "allocate",
    "backtest",
    "contents",
    "explain",
    "fit",
    "load",
    "optimise",
    "remove",
    "report",
    "run",
    "whatif",
]
_HOMES = {
    "Backtest": ".results.backtest",
    "BookBacktests": ".results.backtest",
    "Books": ".results.books",
    "Change": ".results.change",
    "Clearing": ".results.clearing",
    "Explanation": ".results.explanation",
    "Statistic": ".results.samples",
    "Stress": ".results.stress",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _HOMES.get(name, ".api")
    return getattr(import_module(home, __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
