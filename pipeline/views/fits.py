"""The section on a model, and on how well it fits."""

from typing import Any

import pandas as pd

from ...models.errors import counted
from ...models.model import Model
from ..results.result import Fit
from . import charts
from .columns import PERCENT, PLAIN, column, plain_columns
from .sections import Cut, Section, Table

_FEWEST_CHARTED = 10  # assets


def fit_section(fit: Fit) -> Section:
    """The copula, each asset's margin or fit, and for losses the fitted tails."""
    data, tails, drawn = fit.to_frame(), fit.tails, []
    opening = [f"{counted(len(data), 'asset')}, copula {_copula_text(fit.model)}", fit.basis.text()]
    if "copula_aic" in fit.diagnostics:
        ranked = sorted(fit.diagnostics["copula_aic"].items(), key=lambda pair: pair[1])
        opening.append("AIC, best first: " + ", ".join(f"{name} {x:.1f}" for name, x in ranked))
    rows, leading = data, data.columns
    if tails is not None:
        leading = data.loc[:, :"kolmogorov"].columns.drop("log_likelihood")
    elif "status" in data:
        opening.append(", ".join(f"{n} {x}" for x, n in data["status"].value_counts().items()))
        rows = data.sort_values("status", key=lambda status: status == "converged", kind="stable")
        leading = data.loc[:, "status":"log_likelihood"].columns
        if "replica" in data:
            linked = counted(sum(map(bool, data["replica"])), "linked asset")
            opening.append(f"{linked}: each is its replica plus a residual, whose fit is shown")
            rows = rows.sort_values("replica", key=lambda text: text == "", kind="stable")
            leading = leading.append(pd.Index(["replica"]))
        if len(data) >= _FEWEST_CHARTED:
            drawn.append(charts.fits(data))
    columns = plain_columns(leading) + plain_columns(data.columns.drop(leading), detail=True)
    tables = [Table(rows, columns, "assets", "Margins", data=data, cut=Cut())]
    if tails is not None and len(tails):
        drawn.append(charts.tails(tails))
        tables.append(_tail_table(tails))
    return Section("Model", opening, charts=drawn, tables=tables)


def _tail_table(tails: pd.DataFrame) -> Table:
    rows: Any = tails.reset_index("level").rename_axis("the tail of")
    headings = ("fitted", "observed", "losses above", "expected")
    columns = [column("level", PERCENT)]
    columns += [column(x, PLAIN, field) for x, field in zip(headings, tails.columns, strict=True)]
    caption = "The tails against the data"
    return Table(rows[rows["level"] > 0.5], columns, "tails", caption, data=tails, cut=Cut())


def _copula_text(model: Model) -> str:
    """The copula's family and its scalar parameters, such as "t, df 5"."""
    copula = model.copula.to_table()
    scalars = "".join(f", {k} {v:g}" for k, v in copula.items() if isinstance(v, float))
    return ("survival " if copula.get("survival") else "") + copula["family"] + scalars
