"""An allocation's figures as frames: a row for each position, for each group, or for the whole."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...data.files.headings import folded
from ...models.arrays import Floats, membership
from ...models.errors import InputError
from ...models.holdings import NO_LABEL, Holdings
from .estimation import estimation_columns
from .figures import Figures

Groups = str | Sequence[str] | Mapping[str, Any] | pd.Series
_CLEAR_OF_ZERO = 2.0  # standard errors


def position_rows(figures: Figures) -> pd.DataFrame:
    """A row for each position, with its labels. If positions have names, they are the index."""
    holdings, positions = figures.holdings, figures.positions
    named = positions != figures.assets
    own_index = named or bool(figures.question.by)
    index = pd.Index(positions, name="position" if own_index else "asset")
    frame = pd.DataFrame(_columns(figures, figures.standalone, None), index)
    for name, estimate in figures.solution.answer.related.items():
        frame[name], frame[f"{name}_se"] = estimate.contribution, estimate.errors()
    for column, labels in holdings.labels.items():
        repeats = folded(column).startswith("expectedprofit") and figures.profits is not None
        if not (repeats or (own_index and labels == positions)):
            frame[f"{column}_label" if column in frame else column] = labels
    if holdings.benchmark:
        benchmark = [holdings.benchmark.get(name, 0.0) for name in positions]
        frame.insert(1, "benchmark_exposure", benchmark, allow_duplicates=True)
    if not (holdings.outright or holdings.loans) and "kind" not in frame:
        frame["kind"] = figures.kinds
    if named:
        frame.insert(0, "asset", figures.assets, allow_duplicates=True)
    return frame


def group_rows(figures: Figures, groups: Groups) -> pd.DataFrame:
    """A row for each group, with errors that respect the covariance within it."""
    if not figures.estimate.additive:
        raise InputError(f"{figures.title} does not add up over positions, so it has no groups.")
    holdings, risks = figures.holdings, None
    if isinstance(groups, Mapping | pd.Series):
        given = {asset: label for asset, label in groups.items() if not pd.isna(label)}
        pairs = zip(figures.positions, figures.assets, strict=True)
        labels = {"group": [str(given.get(p, given.get(a, NO_LABEL))) for p, a in pairs]}
    else:
        asked = [groups] if isinstance(groups, str) else groups
        names = [name if name == "asset" else holdings.column(name) for name in asked]
        labels = {name: list(holdings.labels_in(name)) for name in names}
        risks = figures.additions.group_risks.get(names[0]) if len(labels) == 1 else None
    codes, keys = pd.MultiIndex.from_arrays(list(labels.values())).factorize(sort=True)
    index = keys.set_names(list(labels))
    index = index.get_level_values(0) if len(labels) == 1 else index
    members = membership(codes, len(keys))
    if risks is None:
        return pd.DataFrame(_columns(figures, None, members), index)
    standalone, errors = np.array([risks[label] for label in index], float).T
    return pd.DataFrame(_columns(figures, standalone, members), index).assign(standalone_se=errors)


def has_sensitivities(holdings: Holdings) -> bool:
    """Whether the positions' exposures leave something unsaid: a vega, a DV01, or their values."""
    return (
        not holdings.loans
        and bool(holdings.factor_classes or not holdings.linear)
        and any(name != "delta" for name in holdings.sensitivities)
    )


def total_row(figures: Figures) -> dict[str, Any]:
    """The portfolio's own figure and its errors, with how it was found and what it refers to."""
    whole = figures.whole_key
    row: dict[str, Any] = {"title": figures.title, whole: figures.estimate.total}
    if figures.whole_spread:
        error, (low, high) = figures.whole_spread
        row[f"{whole}_estimation_se"] = error
        row[f"{whole}_interval_low"], row[f"{whole}_interval_high"] = low, high
    row[f"{whole}_se"] = figures.estimate.total_error
    row |= {"error_kind": figures.error_kind, "method": figures.method, "draws": figures.draws}
    if not figures.converged:
        row["converged"] = False
    if figures.refits:
        row["refits"] = figures.refits
    return row | {key: value for key, value in figures.basis.to_dict().items() if value}


def total_rows(allocations: Iterable[Figures]) -> pd.DataFrame:
    """The `total_row` of each allocation, under its name."""
    rows = {own.name: total_row(own) for own in allocations}
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="allocation"))


def _columns(figures: Figures, standalone: Floats | None, members: Floats | None) -> dict[str, Any]:
    """The figures by position, or by group if `members` has a column for each group."""
    estimate, holdings = figures.estimate, figures.holdings
    contribution = _summed(figures.contribution, members)
    columns = {
        "exposure": figures.exposure if members is None else holdings.summable_exposures @ members,
        "contribution": contribution,
        "se": figures.se if members is None else estimate.errors(members),
        "share": contribution / figures.total if figures.total else np.nan,
    }
    if standalone is not None:
        columns |= {"standalone": standalone, "diversification": standalone - contribution}
    if has_sensitivities(holdings):
        apart = {"value": holdings.values, **holdings.sensitivities}
        columns |= {name: _summed(own, members) for name, own in apart.items()}
    columns |= {name: _summed(own, members) for name, own in figures.loan_figures.items()}
    columns |= _gross_and_ceded(figures, members)
    columns |= _simpler_splits(figures, standalone, members)
    columns |= estimation_columns(figures.additions.refits, estimate, members)
    if figures.profits is not None:
        errors = columns.get("estimation_se", columns["se"])
        columns |= _returns(
            _summed(figures.profits, members), columns.get("capital", contribution), errors
        )
    return columns


def _summed(values: Floats, members: Floats | None) -> Floats:
    return values if members is None else values @ members


def _gross_and_ceded(figures: Figures, members: Floats | None) -> dict[str, Floats]:
    estimate, columns = figures.estimate, {}
    ceded = np.array([position.ceded for position in figures.holdings.positions])
    if ceded.any() and estimate.additive:
        parts = np.eye(len(ceded)) if members is None else members
        for name, own in (("gross", ~ceded), ("ceded", ceded)):
            columns[name] = np.where(own, estimate.values, 0) @ parts
            columns[f"{name}_se"] = estimate.errors(parts * own[:, None])
    return columns


def _simpler_splits(
    figures: Figures, standalone: Floats | None, members: Floats | None
) -> dict[str, Floats]:
    """The total in proportion to stand-alone risks, and to covariances. Either may be NaN."""
    if figures.additions.covariance_shares is None:
        return {}
    shares, total = _summed(figures.additions.covariance_shares, members), figures.estimate.total
    if standalone is None:
        standalone = _summed(_standalone_risks(figures), members)
    whole = standalone.sum() if np.isfinite(standalone).all() else np.nan
    return {"proportional": total * standalone / (whole or np.nan), "covariance": total * shares}


def _standalone_risks(figures: Figures) -> Floats:
    """Each position's stand-alone risk, or with `by` each group's. NaN if they are not known."""
    if (risks := figures.additions.group_risks.get(figures.question.by)) is not None:
        return np.array([risks[name][0] for name in figures.positions], float)
    unknown = np.full(len(figures.positions), np.nan)
    return unknown if figures.standalone is None else figures.standalone


def _returns(profits: Floats, capital: Floats, errors: Floats) -> dict[str, Floats]:
    """There is no return on a contribution that is not clearly above 0, such as a hedge's."""
    capital = np.where(capital > _CLEAR_OF_ZERO * np.nan_to_num(errors), capital, np.nan)
    return {
        "expected_profit": profits,
        "return_on_capital": profits / capital,
        "return_on_capital_se": np.abs(profits) * errors / capital**2,
    }
