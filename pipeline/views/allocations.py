"""An allocation's sections: its total, its groups, positions and factors, and its limits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from ...models.errors import counted
from ..results.allocation import Allocation
from ..results.estimation import has_estimation
from ..results.limits import limit_name
from ..text import decimals_for, figure, rounded, span, with_error
from . import charts, wording
from .accounts import account_tables
from .columns import (
    AMOUNT,
    INTERVAL,
    PERCENT,
    PLAIN,
    RANK_WITH_INTERVAL,
    ROUNDED,
    SHARE_WITH_INTERVAL,
    WITH_ERROR,
    WITH_ESTIMATION_ERROR,
    Column,
    column,
    fixed,
    formatted,
    plain_columns,
)
from .sections import Chart, Cut, Section, Table, ranked

#: The amounts that may stand beside a contribution, by field, with their headings.
_COMPARISONS = {
    "standalone": "stand-alone",
    "proportional": "proportional",
    "covariance": "covariance",
    "systemic": "systemic",
    "sensitivity": "sensitivity",
}

_OF_LOANS = {"expected_loss": "expected loss", "capital": "capital", "basel": "Basel"}
_OWN_ROWS = ("position", "asset", "line")  # the headings of rows that are no groups
_SENSITIVITIES = {
    "value": "value",
    "delta": "delta",
    "vega": "vega",
    "dv01": "DV01",
    "spread_dv01": "spread DV01",
}


def allocation_section(allocation: Allocation) -> Section:
    """Where the risk comes from: by group, by position and by factor."""
    groups = {name: allocation.by(name) for name in allocation.groupings}
    positions, splits = allocation.to_frame(), allocation.question.splits or allocation.refits
    tables = [
        *_level_tables(allocation),
        *_class_tables(allocation),
        *_group_tables(allocation, groups),
        *_underlying_tables(allocation),
        *(accounts := list(account_tables(allocation))),
        replace(_position_table(allocation, positions), detail=len(accounts) > 1 and not splits),
        *_factor_tables(allocation),
        *_return_tables(allocation, next(iter(groups.values()), positions)),
    ]
    apart = "These are the positions' own statistics, which do not add up."
    return Section(
        f"Where {allocation.title} comes from ({allocation.name})",
        opening=list(_opening(allocation)),
        guide=apart if allocation.total is None else "",
        charts=_charts(allocation, groups, positions),
        tables=tables if allocation.converged else [replace(x, detail=True) for x in tables],
        footnotes=wording.error_notes([allocation]),
    )


def _opening(own: Allocation) -> Iterator[str]:
    if not own.converged:
        yield f"{own.name}: {own.title} has {wording.NO_ANSWER}"
        yield wording.no_answer_text(own)
        return
    (total, error), spread = wording.portfolio_figure(own), own.whole_spread
    decimals, diagnostics = decimals_for(total, error), own.diagnostics
    noise = "no standard error" if error is None else f"se {figure(error, decimals)}"
    amount = figure(total, decimals)
    if spread:
        amount, precision = (
            wording.portfolio_text(own),
            f"90% interval {span(*spread[1], spread[0])}",
        )
    else:
        precision = noise
    yield f"{own.name}: {own.title} = {amount} ({precision})"

    drawn = f"{own.draws:,} {'rows' if own.error_kind == 'sampling' else 'draws'}"
    if rows := diagnostics.get("history_rows"):
        drawn = f"{own.draws:,} paths from {rows:,} rows"
    if spread and own.draws:
        drawn += f" (simulation {noise})"
    count = counted(
        len(own.assets), "group" if own.question.by else "loan" if own.book.loans else "position"
    )
    if own.of_insurer and not own.question.by:
        covers = sum(position.ceded for position in own.book.positions)
        count = counted(len(own.book.held_assets), "line") + f", {counted(covers, 'cover')}" * bool(
            covers
        )
    if own.of_insurer and own.measure == "var" and own.question.is_euler:
        count = f"1 in {1 / own.question.tails[0]:,.6g}, {count}"
    run = [count, f"method {own.method}", drawn, *wording.refit_counts(own)]
    if "event_probability" in diagnostics:
        run.append(f"event probability {diagnostics['event_probability']:.3g}")
    yield ", ".join(run)
    yield wording.basis_text(own)
    if "r_hat" in diagnostics:
        yield (
            "R-hat {r_hat:.3f}, effective sample size {ess_bulk:,.0f} (tail {ess_tail:,.0f}) in "
            "the stored draws, acceptance {acceptance_rate:.0%}".format(**diagnostics)
        )
    if loans := {key: figure(x.sum(), decimals) for key, x in own.loan_figures.items()}:
        basel = ", against {basel} for an infinitely granular book with one factor" * (
            "basel" in loans
        )
        yield ("expected loss {expected_loss}, capital net of it {capital}" + basel).format(**loans)
    elif (benefit := own.diversification) is not None:
        amounts = (total + benefit, benefit)
        texts = [rounded(x, spread[0]) if spread else figure(x, decimals) for x in amounts]
        yield "stand-alone risks {}, diversification benefit {}".format(*texts)
    if (ratio := own.relative) and ratio["ratio"] is not None:
        error = ratio.get("estimation_se") or ratio["se"] or None
        yield (
            f"{with_error(ratio['ratio'], error)} times that of "
            f"{PurePath(ratio['reference']).name}, which at this book's value has "
            f"{rounded(ratio['reference_total'], ratio['reference_total'] / 100)}"
        )
    for related in (own.systemic, own.sensitivity):
        if related and related.contribution.any():
            yield f"{related.title} {wording.total_with_error(related)}"


def _position_table(allocation: Allocation, frame: pd.DataFrame) -> Table:
    rows = ranked(frame.loc[:, ~frame.columns.duplicated()])
    if allocation.systemic and not allocation.systemic.contribution.any():
        rows = rows.drop(columns="systemic")
    rows = rows.rename_axis(allocation.question.by or rows.index.name)
    if allocation.of_insurer and rows.index.name == "asset":
        rows = rows.rename_axis("line")
    rows = rows.rename_axis("loan") if allocation.holdings.loans else rows
    columns = _contribution_columns(allocation, rows)
    return Table(rows, columns, "contributions", "By position", data=frame, cut=Cut())


def _group_tables(allocation: Allocation, groups: dict[str, pd.DataFrame]) -> Iterator[Table]:
    for name, frame in groups.items():
        yield Table(
            ranked(frame),
            _contribution_columns(allocation, frame),
            "groups",
            f"By {name}",
            data=pd.concat({name: frame}, names=["grouping", "label"]),
            detail=wording.is_own_grouping(allocation, name),
        )
    if len(groups) > 1:
        frame = allocation.by(list(groups))
        columns, caption = _contribution_columns(allocation, frame), " and ".join(groups)
        data = frame.set_axis(frame.index.map(" / ".join).rename("label"))
        yield Table(frame, columns, "hierarchy", f"By {caption}", data=data, folded=True)


def _contribution_columns(allocation: Allocation, frame: Any) -> list[Column]:
    """The columns of an allocation's rows, whether they are positions or groups."""
    numbers, additive = frame.select_dtypes("number"), allocation.total is not None
    # Shares of lines and of covers have no sum, and say nothing if each is 1.
    if allocation.of_insurer and (
        frame.index.name not in _OWN_ROWS or (frame["exposure"] == 1).all()
    ):
        numbers = numbers.drop(columns="exposure")
    whole = (frame["exposure"] % 1 == 0).all()
    exposure = fixed(0 if whole else decimals_for(frame["exposure"].abs().max(), None))
    figures = _estimated_columns if has_estimation(frame) else _simulated_columns
    columns = [
        column("exposure", exposure, adds_up=not ("dv01" in numbers or allocation.of_insurer)),
        column("benchmark's", exposure, "benchmark_exposure", detail=True),
        *figures(frame, "contribution" if additive else "statistic", additive),
        *(column(title, AMOUNT, name, detail=True) for name, title in _SENSITIVITIES.items()),
        column("expected profit", AMOUNT, "expected_profit", detail=True),
        column("return on capital", PERCENT, "return_on_capital", detail=True),
        column("its se", PERCENT, "return_on_capital_se", detail=True),
    ]
    labels = plain_columns(frame.select_dtypes(exclude="number").columns, detail=True)
    return [own for own in columns if all(name in numbers for name in own.fields)] + labels


def _simulated_columns(frame: Any, heading: str, additive: bool) -> list[Column]:
    """Without refits, every amount is rounded to the median standard error."""
    errors = frame["se"].where(frame["se"] > 0)
    kind = fixed(decimals_for(frame["contribution"].abs().max(), errors.median()))
    # A position is wholly gross or wholly ceded, so only groups need both.
    split = "ceded" in frame.select_dtypes("number") and frame.index.name not in _OWN_ROWS
    share = column("share", formatted(".2%"), adds_up=True)
    return [
        column("gross", kind, adds_up=additive, detail=not split),
        column("ceded", kind, adds_up=additive, detail=not split),
        column("net" if split else heading, kind, "contribution", adds_up=additive),
        *([share] if additive else []),
        column("se", kind),
        *(column(title, kind, name, adds_up=True) for name, title in _OF_LOANS.items()),
        *(
            column(
                title,
                kind,
                name,
                adds_up=additive,
                detail="capital" in frame and name == "standalone",
            )
            for name, title in _COMPARISONS.items()
        ),
        column("stand-alone se", kind, "standalone_se", detail=True),
        column("diversification", kind, detail=True),
    ]


def _estimated_columns(frame: Any, heading: str, additive: bool) -> list[Column]:
    """With refits, each row is rounded to its own estimation error."""
    error, shares = "estimation_se", ("share", "share_low", "share_high", "share_estimation_se")
    others = [name for name in _COMPARISONS if name != "standalone"]
    return [
        column(heading, WITH_ESTIMATION_ERROR, "contribution", error, adds_up=additive),
        column("90% interval", INTERVAL, "interval_low", "interval_high", error),
        column("share (90%)", SHARE_WITH_INTERVAL, *shares),
        column("rank (90%)", RANK_WITH_INTERVAL, "rank", "rank_low", "rank_high"),
        column("chance of that rank", formatted(".0%"), "rank_probability", detail=True),
        column("stand-alone", ROUNDED, "standalone", error),
        *(
            column(name, ROUNDED, name, error, detail=True)
            for name in ("diversification", "gross", "ceded", *others)
        ),
        column("simulation error", ROUNDED, "se", "se", detail=True),
    ]


def _level_tables(allocation: Allocation) -> Iterator[Table]:
    if levels := allocation.levels:
        rows = [
            {"total": own.estimate.total, "total_se": own.estimate.total_error, **own.diagnostics}
            for own in levels
        ]
        frame = pd.DataFrame(rows, pd.Index([own.title for own in levels], name="on the way"))
        columns = [
            column("portfolio", WITH_ERROR, "total", "total_se"),
            column("effective particles", formatted(".0%"), "effective_share"),
            *plain_columns(["probability", "probability_se"], detail=True),
        ]
        yield Table(frame, columns, "levels", "The levels on the way", folded=True)


def _class_tables(allocation: Allocation) -> Iterator[Table]:
    if (rows := allocation.risk_classes) is not None and len(rows) > 1:
        yield Table(ranked(rows), _split_columns(allocation), "risk classes", "By risk class", rows)


def _underlying_tables(allocation: Allocation) -> Iterator[Table]:
    """What each asset or curve adds to the risk, beside the values and sensitivities in it."""
    if (rows := allocation.underlyings) is not None:
        error = "estimation_se" if has_estimation(rows) else "se"
        columns = [
            column("contribution", ROUNDED, "contribution", error, adds_up=True),
            column("share", PERCENT, adds_up=True),
            *(
                column(x, AMOUNT, name, adds_up=True)
                for name, x in _SENSITIVITIES.items()
                if name in rows
            ),
        ]
        yield Table(ranked(rows), columns, "underlyings", "By underlying", rows, cut=Cut())


def _split_columns(allocation: Allocation) -> list[Column]:
    return [
        column("contribution", ROUNDED, "contribution", "se"),
        column("share", PERCENT),
        column("simulation se" if allocation.refits else "se", ROUNDED, "se", "se"),
    ]


def _shown_factors(own: Allocation) -> pd.DataFrame | None:
    """An insurer's lines have no market factors, unless its job names some."""
    factors = own.factors
    return None if factors is None or (own.of_insurer and factors.index[0] == "PC1") else factors


def _factor_tables(allocation: Allocation) -> Iterator[Table]:
    if (factors := _shown_factors(allocation)) is not None:
        columns = [column("exposure", AMOUNT), *_split_columns(allocation)]
        rows = factors.rename_axis("principal component") if factors.index[0] == "PC1" else factors
        yield Table(rows, columns, "factors", "By factor", data=factors, folded=True)


def _return_tables(allocation: Allocation, frame: pd.DataFrame) -> Iterator[Table]:
    if allocation.return_on_capital is not None:
        columns = [
            column("expected profit", AMOUNT, "expected_profit"),
            column(
                "capital",
                AMOUNT,
                capital := "capital" if allocation.loan_figures else "contribution",
            ),
            column("return on capital", PERCENT, "return_on_capital"),
        ]
        rows = ranked(frame)[[own.fields[0] for own in columns]]
        whole = [rows["expected_profit"].sum(), rows[capital].sum(), allocation.return_on_capital]
        rows = pd.concat([pd.DataFrame([whole], pd.Index(["portfolio"]), rows.columns), rows])
        rows = rows.rename_axis(frame.index.name)
        yield Table(rows, columns, "", "Return on capital", cut=Cut(pinned=1), folded=True)


def _charts(own: Allocation, groups: dict[str, pd.DataFrame], rows: pd.DataFrame) -> list[Chart]:
    # An amount of a layer, or a sum over a member's contracts, is no measure of its size.
    sized = own.total and not (own.question.constraints or own.question.by or own.of_insurer)
    found = [
        charts.risk_against_exposure(frame, by) if sized else charts.contributions(own, frame, by)
        for by, frame in (*groups.items(), ("position", rows))
    ]
    if own.lines is not None and any(position.ceded for position in own.book.positions):
        lines = own.lines.rename(columns={"net": "contribution", "net_se": "se"})
        found[-1] = charts.contributions(own, lines, "line, net")
    if own.underlyings is not None:  # an option's or a bond's exposure is no measure of its risk
        splits = {"risk class": own.risk_classes, **groups, "underlying": own.underlyings}
        shown = {by: x for by, x in splits.items() if x is not None and len(x) > 1}
        found = [
            charts.contributions(own, x, by) for by, x in (shown or {"position": rows}).items()
        ]
    if (factors := _shown_factors(own)) is not None:
        found.append(charts.factors(factors, wording.Scale.of([own])))
    if len(found) % 2 and own.diversification is not None and np.isfinite(own.diversification):
        found.append(charts.standalone(rows))  # it fills a gap
    return found


def side_by_side_sections(allocations: Sequence[Allocation]) -> Iterator[Section]:
    """For each question that several allocations ask of one portfolio, the methods' answers."""
    alike: dict[str, list[Allocation]] = {}
    for own in allocations:
        question = own.question.asked(), own.positions, own.exposure.tolist()
        alike.setdefault(repr(question), []).append(own)
    for group in (group for group in alike.values() if len(group) > 1):
        first = group[0]
        order = np.argsort(-np.abs(first.contribution), kind="stable").tolist()
        answers = {
            own.name: [
                *(own.method, f"{own.draws:,}", wording.total_with_error(own)),
                *(with_error(own.contribution.item(k), own.se.item(k)) for k in order),
            ]
            for own in group
        }
        labels = ["method", "draws", "portfolio", *(first.positions[k] for k in order)]
        frame = pd.DataFrame(answers, pd.Index(labels))
        table = Table(frame, plain_columns(answers), "", cut=Cut(pinned=3))
        noise = ", ± se alone" if any(own.refits for own in group) else ""
        opening = [f"{first.title}, side by side{noise}"]
        yield Section(f"Methods for {first.title}", opening, tables=[table], folded=True)


def limit_sections(allocations: Sequence[Allocation]) -> Iterator[Section]:
    """A section for the limits, if there are any. A terminal shows none against no answer."""
    answered = limit_table([own for own in allocations if own.converged])
    unanswered = limit_table([own for own in allocations if not own.converged])
    tables = [answered] if answered else []
    if unanswered:
        tables.append(replace(unanswered, caption="Of allocations with no answer", detail=True))
    if tables:
        guide = (
            "A limit on a group is on its contribution to the book's risk, or on its stand-alone "
            "risk. It is close if it lies within the error of what is used. "
            f"{wording.Scale.of(allocations).unit_note}"
        )
        yield Section("Limits", guide=guide, tables=tables)


def limit_table(allocations: Sequence[Allocation]) -> Table | None:
    """A row for each limit of each allocation, if there are any."""
    frames = {own.name: own.limits for own in allocations if own.limits is not None}
    if not frames:
        return None
    data: Any = pd.concat(frames, names=["allocation"])
    titles = {own.name: own.title for own in allocations}
    simulated = np.maximum(data["se"], data["used"].abs() / 100)
    estimated = data.reindex(columns=["estimation_se"])["estimation_se"]
    rows = data.assign(
        subject=[limit_name(x[1], x[2], on) for x, on in zip(data.index, data["on"], strict=True)],
        risk=[titles[name] for name, *_ in data.index],
        error=estimated.where(estimated > 0, simulated),
        status=list(map(_limit_status, data["breached"], data["close"])),
    )
    labels = [f"{key[0]}, {subject}" for key, subject in rows["subject"].items()]
    columns = [
        column("risk", PLAIN, detail=True),
        *[column("on", PLAIN)] * any(data["on"] != "total"),
        column("limit", AMOUNT),
        column("used", ROUNDED, "used", "error"),
        column("use", PERCENT),
        column("headroom", ROUNDED, "headroom", "error"),
        column("", PLAIN, "status"),
    ]
    return Table(rows.set_axis(pd.Index(labels, name="limit on")), columns, "limits", data=data)


def _limit_status(breached: bool, close: bool) -> str:
    status = "BREACH" if breached else "within"
    return f"{status}, but close" if close else status
