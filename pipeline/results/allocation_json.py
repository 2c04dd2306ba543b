"""An allocation as JSON data, whole or in brief."""

from typing import Any

from .figures import Figures
from .json_data import json_number, json_numbers
from .rows import group_rows, has_sensitivities, position_rows


def figures_json(figures: Figures) -> dict[str, Any]:
    """The question, the portfolio's figure, the positions' figures, and how they were found."""
    whole = figures.whole_key
    content = {
        **figures.question.asked(),
        **figures.basis.to_dict(),
        "method": figures.method,
        "total": figures.total,
        "total_se": figures.total_se,
        "converged": figures.converged,
    }
    if figures.total is None:
        content["portfolio_statistic"] = figures.portfolio_statistic
        content["portfolio_statistic_se"] = figures.portfolio_statistic_se
    if figures.refits:
        content |= {"refits": figures.refits, "failed_refits": figures.failed_refits}
    if spread := figures.whole_spread:
        content |= {f"{whole}_estimation_se": spread[0], f"{whole}_interval": list(spread[1])}
    if figures.diversification is not None:
        content["diversification"] = json_number(figures.diversification)
    if has_sensitivities(figures.book):
        content["total_value"] = figures.book.value
    content |= {f"total_{key}": float(own.sum()) for key, own in figures.loan_figures.items()}
    if figures.return_on_capital is not None:
        content["total_return_on_capital"] = float(figures.return_on_capital)
    return content | {
        "positions": list(figures.positions),
        "assets": list(figures.assets),
        **({} if figures.holdings.outright else {"kinds": list(figures.kinds)}),
        **json_numbers(position_rows(figures)),
        "error_kind": figures.error_kind,
        "draws": figures.draws,
        "warnings": list(figures.warnings),
        "diagnostics": dict(figures.diagnostics),
    }


def brief_json(figures: Figures) -> dict[str, Any]:
    """Only the total and the contributions, with their standard errors."""
    return {
        "total": json_number(figures.estimate.total),
        "total_se": figures.total_se,
        "contribution": list(map(json_number, figures.contribution.tolist())),
        "se": list(map(json_number, figures.se.tolist())),
    }


def groups_json(figures: Figures) -> dict[str, Any]:
    """The key `groups`, with the sums by each column that the job groups by, if there are any."""
    frames = {column: group_rows(figures, column) for column in figures.groupings}
    groups = {name: {"labels": list(x.index), **json_numbers(x)} for name, x in frames.items()}
    return {"groups": groups} if groups else {}
