"""Results in the archive: the groups /allocations/NAME and /backtests/NAME."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...data.archive.holdings import holdings_content, stored_holdings
from ...data.archive.inputs import read_inputs_record
from ...data.archive.names import group_name
from ...data.archive.schema import ALLOCATION, BACKTEST
from ...data.archive.store import Archive
from ...data.basis import MONEY, Basis
from .allocation import Allocation
from .backtest import Backtest, Backtests
from .result import archive_name

_DESCRIBED = ("name", "title", "measure", "level", "method", "tests")
_OPTIONAL = ("book", "league", "contribution_tests")
_SERIES = ("loss", "var", "se", "contribution")


def save_allocation(archive: Archive, allocation: Allocation, run_warnings: Sequence[str]) -> None:
    """Write it, in place of any earlier one of that name."""
    answer, (attributes, arrays) = allocation._answer, holdings_content(allocation._holdings)
    whole = "total" if answer.estimate.additive else "portfolio_statistic"
    arrays |= {key: getattr(allocation, key) for key in ("contribution", "se", "standalone")}
    arrays |= {whole: answer.estimate.total, f"{whole}_se": answer.estimate.total_error}
    if spread := allocation._whole_spread:
        arrays |= {f"{whole}_estimation_se": spread[0], f"{whole}_interval": spread[1]}
        arrays |= {key: getattr(allocation, key) for key in ("estimation_se", "interval")}
    attributes |= {"refit_stage": allocation._refit_stage} if allocation._refit_stage else {}
    for name, estimate in answer.related.items():
        arrays |= {name: estimate.contribution, f"{name}_se": estimate.errors()}
    if levels := answer.level_estimates:
        arrays |= {
            "rung_level": [(*x.measure.levels, np.nan)[0] for x in levels],
            "rung_probability": [x.probability for x in levels],
            "rung_effective_share": [x.effective_share for x in levels],
            "rung_contribution": [x.estimate.contribution for x in levels],
            "rung_se": [x.estimate.errors() for x in levels],
        }
    later = allocation.warnings[len(answer.warnings) :]  # from the groups, and the refits
    attributes |= {
        key: getattr(allocation, key) for key in ("name", "method", "error_kind", "draws")
    }
    attributes |= {
        "settings": allocation._question.to_table(),
        "stage": allocation._stage,
        "batches": allocation._batches,
        "diagnostics": dict(answer.diagnostics),
        "group_standalone": {"risks": allocation._group_risks, "warnings": list(later)},
        "warnings": list(allocation.warnings),
        "run_warnings": list(run_warnings),
    }
    path = f"{ALLOCATION.path}/{group_name(allocation.name)}"
    archive.write(path, ALLOCATION.dataset(attributes, **arrays))


def save_backtest(
    archive: Archive, backtest: Backtest, run_warnings: Sequence[str], books: str | None
) -> None:
    """Write it, in place of any earlier one of that name. `books` is their digest."""
    attributes, arrays = holdings_content(backtest._holdings)
    attributes |= {key: getattr(backtest, key) for key in (*_DESCRIBED, *_OPTIONAL, "warnings")}
    arrays |= {key: getattr(backtest, key) for key in _SERIES} | {"date": backtest.dates}
    content = BACKTEST.dataset(
        attributes | {"run_warnings": list(run_warnings), "books_digest": books}, **arrays
    )
    archive.write(f"{BACKTEST.path}/{group_name(backtest.label)}", content)


def load_backtests(archive: Archive) -> Backtests:
    """Those in an archive, which may be none."""
    found, warnings, basis = [], [], Basis.recorded(read_inputs_record(archive))
    for stored in map(archive.read, archive.children(BACKTEST.path)):
        own = {key: stored.attrs[key] for key in _DESCRIBED}
        own.update((key, stored.attrs[key]) for key in _OPTIONAL if key in stored.attrs)
        own.update((key, stored[key].values) for key in _SERIES)
        backtest = Backtest(
            **own,
            dates=tuple(stored["date"].values.tolist()),
            warnings=tuple(stored.attrs["warnings"]),
            _holdings=stored_holdings(stored),
            basis=replace(basis, unit=MONEY) if own.get("book") else basis,
        )
        found.append(backtest)
        warnings += stored.attrs["run_warnings"]
    return Backtests.of(found, tuple(dict.fromkeys(warnings)), archive_name(archive))
