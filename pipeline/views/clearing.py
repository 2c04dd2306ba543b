"""The section on a clearing house's margins and default fund."""

from typing import Any

from ..results.clearing import Clearing
from .columns import ROUNDED, column
from .sections import Cut, Section, Table


def clearing_section(clearing: Clearing) -> Section:
    """The fund, and each member's margin, part of the fund and systemic risk."""
    data = clearing.to_frame()
    rows: Any = data.sort_values("margin", ascending=False, kind="stable")
    splits = [name for name in rows if name.startswith("fund_by_") and f"{name}_se" in rows]
    columns = [
        column("margin", ROUNDED, "margin", "margin_se", adds_up=True),
        column("stressed loss", ROUNDED, "stressed_loss", "stressed_loss_se", detail=True),
        column("beyond it", ROUNDED, "beyond_margin", "stressed_loss_se", adds_up=True),
        *(column(x.replace("_", " "), ROUNDED, x, f"{x}_se", adds_up=True) for x in splits),
        column("marginal ES", ROUNDED, "marginal_es", "marginal_es_se", adds_up=True),
        column("ΔCoVaR", ROUNDED, "delta_covar", "delta_covar_se"),
    ]
    errors = [
        column(own.heading, ROUNDED, own.fields[1], own.fields[1])
        for own in columns
        if own.fields[1] == f"{own.fields[0]}_se"
    ]
    return Section(
        "Margins and the default fund",
        [clearing.summary()],
        tables=[
            Table(rows, columns, "clearing", data=data, cut=Cut()),
            Table(rows, errors, "", "Standard errors", detail=True, folded=True),
        ],
        closing=[
            "Each figure is rounded to its standard error, which --json and the exports give."
        ],
    )
