"""The sections on a change: a what-if, or the explanation of why a risk moved."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ..results.allocation import Allocation
from ..results.change import Change
from ..results.estimation import INTERVALS
from ..results.explanation import CAUSES, Explanation, finest_causes, steps_of
from ..results.rows import total_row
from ..text import decimals_for, figure, with_error, with_estimation_error
from . import charts, wording
from .columns import AMOUNT, INTERVAL, PLAIN, WITH_ERROR, Column, Kind, column, fixed
from .sections import Cut, Section, Table, ranked

_CHARTED = 10  # rows


def whatif_section(change: Change) -> Section:
    """An allocation before and after a trade, with the marginal risks and the hedges."""
    after = change.after
    sides = {"before": change.before, "after": after, "difference": change.difference}
    run = [f"{after.name}: {after.title}", f"method {after.method}", *wording.refit_counts(after)]
    totals = pd.DataFrame.from_dict({name: total_row(own) for name, own in sides.items()}, "index")
    return Section(
        f"What the trade does to {after.title}",
        [", ".join(run), wording.basis_text(after)],
        tables=[
            *(_side_table(sides, by) for by in (*after.groupings, None)),
            *_marginal_tables(change.marginal),
            *_hedge_tables(change.hedges),
        ],
        footnotes=wording.error_notes([after]),
        sheets={"contributions": change.to_frame(), "totals": totals.rename_axis("part")},
    )


def _side_table(sides: Mapping[str, Allocation], by: str | None) -> Table:
    """The portfolio and then its groups, or its positions, before and after."""
    fields, whole = {}, {}
    for name, own in sides.items():
        frame = own.to_frame() if by is None else own.by(by)
        figures = {"contribution": own.estimate.total if own.converged else math.nan}
        figures |= {"exposure": own.exposure.sum(), "se": own.estimate.total_error}
        if own.whole_spread:
            error, ends = own.whole_spread
            figures |= {
                "estimation_se": error,
                **dict(zip(INTERVALS["interval"], ends, strict=True)),
            }
        for key, value in figures.items():
            field = name if key == "contribution" else f"{name}_{key}"
            fields[field], whole[field] = frame[key], value
    data = pd.DataFrame(fields)
    rows = pd.concat([pd.DataFrame(whole, pd.Index(["portfolio"])), ranked(data, "difference")])
    columns = [column(f"exposure {x}", PLAIN, f"{x}_exposure") for x in ("before", "after")]
    if sides["after"].of_insurer:  # whose shares of lines and of covers have no sum
        columns = []
    columns += [_figure_column(rows, name, wording.NO_ANSWER) for name in sides]
    if "difference_estimation_se" in rows:
        ends = (f"difference_{x}" for x in (*INTERVALS["interval"], "estimation_se"))
        columns.append(column("its 90% interval", INTERVAL, *ends))
    if by is None:
        return Table(rows, columns, "", "The change of each position", cut=Cut(pinned=1))
    return Table(
        rows.rename_axis(by),
        columns,
        "groups",
        f"The change of each {by}",
        data=pd.concat({by: data}, names=["grouping", "label"]),
        detail=wording.is_own_grouping(sides["after"], by),
    )


def _figure_column(frame: pd.DataFrame, name: str, missing: str) -> Column:
    """A field ± its estimation error if the frame has that, or else ± its standard error."""
    estimated = f"{name}_estimation_se" in frame
    text = with_estimation_error if estimated else with_error
    kind = Kind(lambda value, error: missing if math.isnan(value) else text(value, error))
    return column(name, kind, name, f"{name}_estimation_se" if estimated else f"{name}_se")


def _marginal_tables(marginal: pd.DataFrame | None) -> Iterator[Table]:
    if marginal is not None:
        rows = marginal.sort_values("after", ascending=False).rename_axis("risk per unit added")
        columns = [_figure_column(rows, name, "-") for name in ("before", "after")]
        yield Table(rows, columns, "", "Marginal risks", cut=Cut(both_ends=True))


def _hedge_tables(hedges: pd.DataFrame | None) -> Iterator[Table]:
    if hedges is not None and len(hedges):
        columns = [
            column("exposure to add", AMOUNT, "exposure"),
            column("risk then", WITH_ERROR, "total", "total_se"),
            column("change", WITH_ERROR, "change", "change_se"),
        ]
        yield Table(
            hedges.rename_axis("best single hedges"), columns, "hedges", "Hedges", data=hedges
        )


def explanation_section(found: Explanation) -> Section:
    """The causes of an allocation's change, and which groups and positions moved."""
    before, after = found.before, found.after
    since = f", against {before.basis.as_of}" if before.basis.as_of else ""
    steps = {"before": before, "positions": found.causes["positions"]}
    steps |= {f"  {CAUSES[part].lower()}": own for part, own in found.parts.items()}
    steps |= {f"{k}: {CAUSES[k].lower()}": found.causes[k] for k in ("margins", "dependence")}
    steps |= {"the whole change": found.difference, "after": after}
    tables = {by: _cause_table(found, by) for by in (*after.groupings, None)}
    scale, charted = wording.Scale.of([after]), list(tables)[: max(len(after.groupings), 2)]
    moves = {by or "position": tables[by].frame["difference"].head(_CHARTED) for by in charted}
    return Section(
        f"What changed in {after.title}",
        [f"{after.name}: {after.title}, {wording.basis_text(after)}{since}"],
        guide="Each cause is what that change alone would do, averaged over the orders in which "
        "the causes could come. They add up to the whole change.",
        facts={name: wording.total_with_error(own) for name, own in steps.items()},
        charts=[charts.amounts(scale, f"Which {by} moved the most?", x) for by, x in moves.items()],
        tables=list(tables.values()),
        footnotes=[wording.ERROR_NOTES[after.error_kind]],
        sheets={"totals": step_rows(steps_of(found))},
    )


def step_rows(steps: Mapping[str, Allocation]) -> pd.DataFrame:
    """The total of each step of a change, with its standard error."""
    rows = {name: (own.estimate.total, own.estimate.total_error) for name, own in steps.items()}
    return pd.DataFrame.from_dict(rows, "index", columns=["total", "total_se"]).rename_axis("step")


def _cause_table(found: Explanation, by: str | None) -> Table:
    """What each cause did to each group, or to each position."""
    data = found.to_frame() if by is None else found.by(by)
    rows: Any = ranked(data, "difference").rename_axis(by or "position")
    size, errors = (
        rows["difference"].abs().max() or rows["after"].abs().max(),
        rows["difference_se"],
    )
    decimals = decimals_for(size, errors[errors > 0].median())
    kind = Kind(lambda value: figure(round(value, decimals) + 0.0, decimals))
    steps, additive = ("before", *finest_causes(found), "after"), found.after.total is not None
    columns = [column(name, kind, adds_up=additive) for name in steps]
    columns.append(column("change", kind, "difference", detail=True))
    columns.append(column("se of change", fixed(decimals), "difference_se"))
    caption = f"The change of each {by or 'position'}"
    if by is None:
        return Table(rows, columns, "contributions", caption, data=data, cut=Cut())
    data, repeats = (
        pd.concat({by: data}, names=["column", "label"]),
        wording.is_own_grouping(found.after, by),
    )
    return Table(rows, columns, "groups", caption, data=data, detail=repeats)
