"""Results in the archive: the groups /allocations/NAME, /stresses and /backtests/NAME."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from xarray import Dataset

from ...data.archive.holdings import holdings_content, stored_holdings
from ...data.archive.inputs import read_inputs_record
from ...data.archive.names import group_name
from ...data.archive.schema import ALLOCATION, BACKTEST, STRESSES
from ...data.archive.store import Archive
from ...data.holdings.risk_limits import Limit
from ...data.market.basis import MONEY, Basis
from ...models.holdings import Holdings
from ...tasks.estimate import Estimate
from ...tasks.explain.factors import FactorShares
from ...tasks.explain.risk_classes import ClassShares
from .allocation import Allocation
from .backtest import Backtest, Backtests
from .clearing import FIGURES, MemberRisks
from .figures import Reference
from .result import archive_name
from .stress import Stress, losses_of

_DESCRIBED = ("name", "title", "measure", "level", "method", "tests")
_OPTIONAL = ("book", "league", "contribution_tests")
_SERIES = ("loss", "var", "se", "contribution")
_FACTOR_ARRAYS = ("factor_label", "factor_exposure", "factor_contribution", "factor_se")
_CLASS_ARRAYS = ("risk_class", "class_contribution", "class_se")


def save_allocation(archive: Archive, allocation: Allocation, run_warnings: Sequence[str]) -> None:
    """Write an allocation, in place of any earlier one of that name."""
    answer, (attributes, arrays) = allocation.solution.answer, holdings_content(allocation.holdings)
    added = allocation.additions
    whole = allocation.whole_key
    arrays |= {key: getattr(allocation, key) for key in ("contribution", "se", "standalone")}
    arrays |= {whole: answer.estimate.total, f"{whole}_se": answer.estimate.total_error}
    if spread := allocation.whole_spread:
        arrays |= {f"{whole}_estimation_se": spread[0], f"{whole}_interval": spread[1]}
        arrays |= {key: getattr(allocation, key) for key in ("estimation_se", "interval")}
    attributes |= {"refit_stage": added.refit_stage} if added.refit_stage else {}
    attributes |= {"pool": added.pool} if added.pool else {}
    if any(errors := allocation.question.precision.estimation_errors):
        attributes["relative_estimation_errors"] = list(errors)
    if factors := added.factors:
        arrays |= dict(zip(_FACTOR_ARRAYS, factors, strict=True))
    if classes := added.classes:
        arrays |= dict(zip(_CLASS_ARRAYS, classes, strict=True))
    attributes |= {"limits": [x._asdict() for x in added.limits]} if added.limits else {}
    attributes |= {"reference": added.reference._asdict()} if added.reference else {}
    arrays["covariance_share"] = added.covariance_shares
    if members := added.members:
        attributes["clearing"] = {"settings": members.settings, "warnings": list(members.warnings)}
        arrays |= {"figure": FIGURES, "member_risk": members.values, "member_se": members.errors}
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
    later = allocation.warnings[len(answer.warnings) :]  # such as those of the refits
    attributes |= {
        key: getattr(allocation, key) for key in ("name", "method", "error_kind", "draws")
    }
    attributes |= {
        "settings": allocation.question.to_table(),
        "stage": allocation.solution.stage,
        "batches": allocation.solution.batches,
        "diagnostics": dict(answer.diagnostics),
        "group_standalone": {"risks": added.group_risks, "warnings": list(later)},
        "warnings": list(allocation.warnings),
        "run_warnings": list(run_warnings),
    }
    path = f"{ALLOCATION.path}/{group_name(allocation.name)}"
    archive.write(path, ALLOCATION.dataset(attributes, **arrays))


def with_stored_parts(allocation: Allocation, stored: Dataset) -> Allocation:
    """The allocation with the factors, the limits and the other additions that its group holds."""
    shares = stored["covariance_share"].values if "covariance_share" in stored else None
    members = None
    if own := stored.attrs.get("clearing"):
        figures = stored["member_risk"].values, stored["member_se"].values
        members = MemberRisks(own["settings"], *figures, tuple(own["warnings"]))
    arrays = [stored[name].values for name in _FACTOR_ARRAYS if name in stored]
    classes = [stored[name].values for name in _CLASS_ARRAYS if name in stored]
    return allocation.adding(
        classes=ClassShares(classes[0].tolist(), *classes[1:]) if classes else None,
        factors=FactorShares(arrays[0].tolist(), *arrays[1:]) if arrays else None,
        covariance_shares=shares,
        members=members,
        limits=tuple(Limit(**limit) for limit in stored.attrs.get("limits", ())),
        reference=Reference(**own) if (own := stored.attrs.get("reference")) else None,
    )


def save_stresses(
    archive: Archive, holdings: Holdings, stresses: Mapping[str, Stress], worst_days: Sequence[Any]
) -> None:
    """Replace the archive's stress tests. Each takes a row, as does a stressed risk."""
    if not (stresses or worst_days):
        if archive.lasting:
            archive.location.delete_folder(STRESSES.path)
        return
    attributes, arrays = holdings_content(holdings)
    attributes["worst_days"] = list(worst_days)
    attributes["stresses"] = [
        {"name": name, "title": x.title, "details": dict(x.details)}
        | {"stressed": [[key, own.title] for key, own in x.stressed.items()]}
        for name, x in stresses.items()
    ]
    if rows := [a.estimate for x in stresses.values() for a in (x.losses, *x.stressed.values())]:
        most = max(len(row.deviations) for row in rows)
        arrays |= {
            "value": [row.values for row in rows],
            "floor": [row.floor for row in rows],
            "deviation": [
                np.pad(x.deviations, ((0, most - len(x.deviations)), (0, 0))) for x in rows
            ],
        }
    archive.write(STRESSES.path, STRESSES.dataset(attributes, **arrays))


def load_stresses(archive: Archive, latest: Allocation) -> dict[str, Any]:
    """A result's `stress` and `worst_days`, if the archive has them for that allocation's book."""
    stored = archive.read(STRESSES.path) if archive.has(STRESSES.path) else None
    if stored is None or not (holdings := stored_holdings(stored)).same_book(latest.holdings):
        return {}
    columns = (stored[name].values for name in ("value", "deviation", "floor") if name in stored)
    rows = (Estimate(*row) for row in zip(*columns, strict=True))

    def following(title: str) -> Allocation:
        return losses_of(title, holdings, next(rows), latest.basis)

    stress = {
        x["name"]: Stress(
            title=x["title"],
            details=x["details"],
            losses=following(x["title"]),
            stressed={key: following(title) for key, title in x["stressed"]},
        )
        for x in stored.attrs["stresses"]
    }
    worst = stored.attrs["worst_days"]
    return {
        "stress": stress,
        "worst_days": pd.DataFrame(worst).set_index("date") if worst else None,
    }


def save_backtest(
    archive: Archive, backtest: Backtest, run_warnings: Sequence[str], books: str | None
) -> None:
    """Write a backtest, in place of any earlier one of that name. `books` is the books' digest."""
    attributes, arrays = holdings_content(backtest.holdings)
    attributes |= {key: getattr(backtest, key) for key in (*_DESCRIBED, *_OPTIONAL, "warnings")}
    arrays |= {key: getattr(backtest, key) for key in _SERIES} | {"date": backtest.dates}
    content = BACKTEST.dataset(
        attributes | {"run_warnings": list(run_warnings), "books_digest": books}, **arrays
    )
    archive.write(f"{BACKTEST.path}/{group_name(backtest.label)}", content)


def load_backtests(archive: Archive) -> Backtests:
    """The backtests in an archive, which may be none."""
    found, warnings, basis = [], [], Basis.recorded(read_inputs_record(archive))
    for stored in map(archive.read, archive.children(BACKTEST.path)):
        own = {key: stored.attrs[key] for key in _DESCRIBED}
        own.update((key, stored.attrs[key]) for key in _OPTIONAL if key in stored.attrs)
        own.update((key, stored[key].values) for key in _SERIES)
        backtest = Backtest(
            **own,
            dates=tuple(stored["date"].values.tolist()),
            warnings=tuple(stored.attrs["warnings"]),
            holdings=stored_holdings(stored),
            basis=replace(basis, unit=MONEY) if own.get("book") else basis,
        )
        found.append(backtest)
        warnings += stored.attrs["run_warnings"]
    return Backtests.of(found, tuple(dict.fromkeys(warnings)), archive_name(archive))
