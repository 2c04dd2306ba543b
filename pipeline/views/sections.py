"""What the report says about an archive, section by section."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.archive.chains import stored_traces
from ...data.archive.inputs import archived_rows, read_inputs_record
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...data.scenarios.probabilities import evened
from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.model import Model
from ...tasks.question import Question
from ...tasks.simulate.constructions import sampler_for
from ...tasks.simulate.sampler import blocks
from ...tasks.streams import stream
from ...tasks.tally.blocks import Weighted
from ..engine.problem import Problem
from ..engine.scenarios import path_losses, position_losses
from ..engine.source import Source
from ..results.allocation import Allocation
from ..results.briefing import Briefing
from ..results.fit_tables import asset_table, margin_table, tail_table
from ..results.summaries import alike, copula_text, error_notes, portfolio_figure, refits_text
from ..text import with_error
from . import charts
from .charts import Chart
from .finding_charts import amounts, risk_against_exposure
from .sheets import Sheet, contribution_sheet, sheet_of

_PLOTTED_VALUES, _MOST_PLOTTED = 5e7, 400_000
_UNFOLDED = 12  # rows


@dataclass
class Section:
    """Its parts show in this order."""

    title: str
    notes: list[str] = field(default_factory=list)
    details: dict[str, str] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)
    sheets: list[Sheet] = field(default_factory=list)
    footnotes: list[str] = field(default_factory=list)
    folded: bool = False


def allocation_section(allocation: Allocation, briefing: Briefing) -> Section:
    """Where the risk comes from: by group, by position and by factor."""
    frame, section = allocation.to_frame(), Section(f"{allocation.name}: {allocation.title}")
    section.details |= dict(_figures(allocation, briefing))
    section.footnotes += error_notes([allocation])
    groups = [(x, allocation.by(x)) for x in allocation.group_by if allocation.total is not None]
    for by, rows in (*groups, ("position", frame)):
        shared = bool(allocation.total) and not allocation.question.constraints
        # An amount of a layer, or a sum over a member's contracts, is no measure of its size.
        shared &= not (allocation.question.by or "layer" in allocation.kinds)
        section.charts.append(
            risk_against_exposure(rows, by)
            if shared
            else charts.contributions(allocation, rows, f"By {by}.")
        )
        sheet = contribution_sheet(rows, f"By {by}")
        section.sheets.append(replace(sheet, folded=len(rows) > _UNFOLDED))
    if (factors := allocation.factors) is not None:
        caption = "Which factors is the book a bet on?"
        if factors.index[0] == "PC1":
            caption += " PC1 is the assets' main common move, and any others the next."
        largest: Any = factors.iloc[:-1].sort_values("contribution", key=abs, ascending=False)
        parts = pd.concat([largest.head(_UNFOLDED), factors.iloc[-1:]])["contribution"]
        section.charts.append(
            amounts(briefing, f"{caption} The rest is specific.", list(parts.index), parts)
        )
        section.sheets.append(replace(sheet_of(factors, "By factor"), folded=True))
    if allocation.diversification is not None and np.isfinite(allocation.diversification):
        section.charts += [charts.standalone(frame)] * (len(section.charts) % 2)  # it fills a gap
    if allocation.total is None:
        section.notes.append("These are the positions' own statistics, which do not add up.")
    return section


def _figures(allocation: Allocation, briefing: Briefing) -> Iterator[tuple[str, str]]:
    total, (error, ends) = allocation.estimate.total, allocation.whole_spread or (None, ())
    yield "the whole book", briefing.amount(total, error)
    if error is not None:
        interval = " to ".join(briefing.amount(end, error) for end in ends)
        yield f"90% interval, from {refits_text(allocation)}", interval
    if np.isfinite(noise := allocation.estimate.total_error):
        yield f"{allocation.error_kind} error", briefing.amount(noise, noise)
    benefit = allocation.diversification
    if benefit is not None and np.isfinite(benefit):
        yield "sum of stand-alone risks", briefing.amount(total + benefit, error)
        yield "diversification benefit", briefing.amount(benefit, error or abs(total) / 100)
    for related in filter(None, (allocation.systemic, allocation.sensitivity)):
        if related.contribution.any():
            yield related.title, with_error(*portfolio_figure(related))
    yield "measured", allocation._basis_text()


def distribution_section(
    archive: Archive, allocations: Sequence[Allocation], model: Model | None
) -> Section:
    """The loss of the first allocation's portfolio, with the risks of that portfolio marked."""
    first, section = allocations[0], Section("Loss distribution")
    marks = {
        a.title: a.total
        for a in allocations
        if a.measure in ("var", "es", "rvar")
        and a.total is not None
        and _subject(a) == _subject(first)
        and not a.question.net_of_mean
    }
    try:
        totals, origin = _totals(archive, first, model)
    except InputError as error:
        section.notes.append(f"It cannot be drawn. {error}")
        return section
    if np.ptp(totals) <= 1e-9 * np.abs(totals).max():
        section.notes.append(f"The portfolio's loss is certain: {totals[0]:.6g}.")
    else:
        caption = f"The portfolio of {first.name}, from {len(totals):,} {origin}."
        section.charts.append(charts.distribution(totals, marks, caption))
    return section


def methods_section(allocations: Sequence[Allocation]) -> Section:
    """Every allocation's method and cost, and answers to the same question side by side."""
    summary = pd.DataFrame(
        [a._summary() for a in allocations],
        pd.Index([a.name for a in allocations], name="allocation"),
    )
    section = Section("Methods", sheets=[sheet_of(summary.dropna(axis=1, how="all"))])
    for group in alike(allocations):
        order = np.argsort(-np.abs(group[0].contribution), kind="stable").tolist()
        columns = {
            f"{a.name} ({a.method})": [
                with_error(*portfolio_figure(a)),
                *(with_error(a.contribution.item(k), a.se.item(k)) for k in order),
            ]
            for a in group
        }
        index = pd.Index(["portfolio", *(group[0].positions[k] for k in order)], name="position")
        section.sheets.append(
            sheet_of(pd.DataFrame(columns, index), f"{group[0].title}, side by side")
        )
    return section


def sampler_section(archive: Archive, allocation: Allocation) -> Section:
    """What the method reported about its own run."""
    section = Section(f"Diagnostics of {allocation.name}", details={"method": allocation.method})
    section.details |= dict(_details(allocation.diagnostics))
    traces = stored_traces(Stage(archive, allocation.solution.stage), allocation.solution.batches)
    if traces is not None:
        losses, assets = traces["loss"], traces["asset"]
        widest = int(losses.std(axis=(0, 1)).argmax())
        name = f"{assets[widest]}, the position that varies most"
        section.charts.append(charts.chains(losses[..., widest], traces.get("energy_error"), name))
    if allocation.levels:
        section.charts.append(charts.particle_levels(allocation.levels))
        rows = {
            a.title: {"portfolio": with_error(*portfolio_figure(a)), **a.diagnostics}
            for a in allocation.levels
        }
        frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("on the way")
        section.sheets.append(sheet_of(frame))
    return section


def model_section(archive: Archive, model: Model) -> Section:
    """The copula, and each asset's margin or fit."""
    section = Section(
        "Model", details={"assets": f"{len(model.assets):,}", "copula": copula_text(model)}
    )
    if archive.has("fit"):
        diagnostics = archive.read("fit")
        table = asset_table(diagnostics)
        section.details |= dict(_details(diagnostics.attrs))
        if (tails := tail_table(diagnostics)) is not None and len(tails):
            section.charts.append(charts.tails(tails))
            section.sheets.append(sheet_of(tails, "The tails against the data"))
        if "status" in table:
            section.details |= dict(_details(table["status"].value_counts().to_dict(), "fits: "))
            section.charts += [charts.fits(table)] if len(table) >= 10 else []
    else:
        table = margin_table(model)
    section.sheets.append(sheet_of(table, "Margins"))
    return section


def inputs_section(archive: Archive) -> Section:
    """The data, the data check, the job and the versions."""
    root, inputs = archive.attributes, read_inputs_record(archive)
    shown = {
        k: inputs[k] for k in ("source", "periods", "first", "last", "holdings") if k in inputs
    }
    job = {key: value for key, value in root["job"].items() if key != "portfolio"}
    section = Section("Inputs and versions", details=dict(_details(shown)))
    section.notes += [f"Read {line}." for line in inputs.get("read", ())]
    section.details |= dict(_details({k: v for k, v in root["identity"].items() if "digest" in k}))
    section.details |= dict(
        _details({"archive format": root["format_version"], **root["versions"]})
    )
    if inputs.get("findings"):
        findings = pd.DataFrame(inputs["findings"]).set_index("asset")
        section.sheets.append(sheet_of(findings, "The data check, for assets held or not"))
    settings = pd.Series(dict(_details(job)), name="value").rename_axis("key")
    section.sheets.append(sheet_of(settings.to_frame(), "The job"))
    return section


def _details(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        name = prefix + key.replace("_", " ")
        if isinstance(value, Mapping):
            yield from _details(value, f"{name}: ")
        elif isinstance(value, float):
            yield name, f"{value:.6g}"
        elif value is not None and value != []:
            yield name, f"{value:,}" if type(value) is int else f"{value!s:.300}"


def _subject(allocation: Allocation) -> object:
    """Equal for allocations of the same loss."""
    sampled, horizon = allocation.error_kind == "sampling", allocation.question.horizon
    return allocation.book.positions, sampled, horizon


def _totals(archive: Archive, allocation: Allocation, model: Model | None) -> tuple[Floats, str]:
    holdings, horizon = allocation.book.risky, allocation.question.horizon
    if allocation.error_kind == "sampling" and horizon.periods > 1:
        source = Source(model, archived_rows(archive), {})
        paths = source.historical_paths(allocation.question, archive.attributes["job"]["seed"])
        totals = [losses.sum(axis=1) for _, losses in path_losses(paths, holdings)]
        return np.concatenate(totals), "historical paths"
    if model is None or allocation.error_kind == "sampling":
        pieces = position_losses(archived_rows(archive), holdings, archive)
        blocks_read = [Weighted(x.sum(axis=1), w) for piece in pieces for x, w in piece()]
        return evened(*Weighted.joined(blocks_read)), "scenarios"
    problem = Problem(Question(allocation.question.measure, horizon=horizon), holdings, model)
    random = problem.whole.random
    if random is None:
        return np.array([problem.whole.means().sum()]), ""
    sampler, rng = sampler_for(random), stream(0, allocation.name, "report")
    draws = int(np.clip(_PLOTTED_VALUES / sampler.size / horizon.periods, 10_000, _MOST_PLOTTED))
    certain = np.nansum(problem.whole.certain_losses())
    totals = [sampler.draw(rng, count)[1] for count in blocks(draws, sampler.size)]
    return np.concatenate(totals) + certain, "plain draws, made for this chart"
