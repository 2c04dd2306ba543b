"""What the report says about an archive, section by section."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...data.archive.chains import stored_traces
from ...data.archive.inputs import archived_rows, read_inputs_record
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.model import Model
from ...tasks.draws import sampler_over
from ...tasks.draws.sampler import blocks
from ...tasks.streams import stream
from ..fitting.tables import asset_table, margin_table
from ..output.facts import ERROR_NOTES, alike, copula_text, whole
from ..output.text import with_error
from ..results.records import Record
from ..sampling.problem import Problem
from ..scenarios.reader import Reader
from . import charts
from .charts import Chart
from .sheets import Sheet, contribution_sheet, sheet_of

_PLOTTED_VALUES, _MOST_PLOTTED = 5e7, 400_000


@dataclass
class Section:
    """Its parts show in this order."""

    title: str
    notes: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)
    sheets: list[Sheet] = field(default_factory=list)


def allocation_section(record: Record) -> Section:
    """Contributions, groups and stand-alone risk."""
    allocation = record.allocation
    frame, section = allocation.to_frame(), Section(f"{record.name}: {allocation.title}")
    section.notes.append(ERROR_NOTES[allocation.error_kind])
    section.facts["portfolio"] = with_error(*whole(allocation))
    section.charts.append(charts.contributions(allocation, frame, "By position."))
    if allocation.diversification is not None and np.isfinite(allocation.diversification):
        benefit, error = allocation.diversification, allocation.total_se
        section.facts["sum of stand-alone risks"] = with_error(benefit + whole(allocation)[0], None)
        section.facts["diversification benefit"] = with_error(benefit, error)
        section.charts.append(charts.standalone(frame))
    for related in filter(None, (allocation.systemic, allocation.sensitivity)):
        section.facts[related.title] = with_error(*whole(related))
    for column in allocation.group_by if allocation.total is not None else ():
        groups = allocation.by(column)
        section.charts.append(charts.contributions(allocation, groups, f"By {column}."))
        section.sheets.append(contribution_sheet(groups, f"By {column}"))
    if allocation.total is None:
        section.notes.append("These are the positions' own statistics, which do not add up.")
    section.sheets.append(contribution_sheet(frame, "By position"))
    return section


def distribution_section(
    archive: Archive, records: Sequence[Record], model: Model | None
) -> Section:
    """The loss of the first allocation's portfolio, with the risks of that portfolio marked."""
    first, section = records[0], Section("Loss distribution")
    marks = {
        record.allocation.title: record.allocation.total or 0.0
        for record in records
        if record.table.measure in ("var", "es", "rvar")
        and record.table.additive
        and record.subject == first.subject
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


def methods_section(records: Sequence[Record]) -> Section:
    """Every allocation's method and cost, and answers to the same question side by side."""
    allocations = [record.allocation for record in records]
    summary = pd.DataFrame(
        [a._summary() for a in allocations],
        pd.Index([a.name for a in allocations], name="allocation"),
    )
    section = Section("Methods", sheets=[sheet_of(summary.dropna(axis=1, how="all"))])
    for group in alike(allocations):
        order = np.argsort(-np.abs(group[0].contribution), kind="stable").tolist()
        columns = {
            f"{a.name} ({a.method})": [
                with_error(*whole(a)),
                *(with_error(a.contribution.item(k), a.se.item(k)) for k in order),
            ]
            for a in group
        }
        index = pd.Index(["portfolio", *(group[0].assets[k] for k in order)], name="asset")
        section.sheets.append(
            sheet_of(pd.DataFrame(columns, index), f"{group[0].title}, side by side")
        )
    return section


def sampler_section(archive: Archive, record: Record) -> Section:
    """What the method reported about its own run."""
    allocation = record.allocation
    section = Section(f"Diagnostics of {record.name}", facts={"method": allocation.method})
    section.facts |= dict(_facts(allocation.diagnostics))
    traces = stored_traces(Stage(archive, record.solved.stage), record.solved.batches)
    if traces is not None:
        losses, assets = traces["loss"], traces["asset"]
        widest = int(losses.std(axis=(0, 1)).argmax())
        name = f"{assets[widest]}, the position that varies most"
        section.charts.append(charts.chains(losses[..., widest], traces.get("energy_error"), name))
    if allocation.levels:
        section.charts.append(charts.particle_levels(allocation.levels))
        rows = {
            a.title: {"portfolio": with_error(*whole(a)), **a.diagnostics}
            for a in allocation.levels
        }
        frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("on the way")
        section.sheets.append(sheet_of(frame))
    return section


def model_section(archive: Archive, model: Model) -> Section:
    """The copula, and each asset's margin or fit."""
    section = Section(
        "Model", facts={"assets": f"{len(model.assets):,}", "copula": copula_text(model)}
    )
    if archive.has("fit"):
        diagnostics = archive.read("fit")
        table = asset_table(diagnostics)
        section.facts |= dict(_facts(diagnostics.attributes))
        if "status" in table:
            section.facts |= dict(_facts(table["status"].value_counts().to_dict(), "fits: "))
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
    section = Section("Inputs and versions", facts=dict(_facts(shown)))
    section.facts |= dict(_facts({k: v for k, v in root["identity"].items() if "digest" in k}))
    section.facts |= dict(_facts({"archive format": root["format_version"], **root["versions"]}))
    if inputs.get("findings"):
        findings = pd.DataFrame(inputs["findings"]).set_index("asset")
        section.sheets.append(sheet_of(findings, "The data check, for assets held or not"))
    settings = pd.Series(dict(_facts(job)), name="value").rename_axis("key")
    section.sheets.append(sheet_of(settings.to_frame(), "The job"))
    return section


def _facts(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        name = prefix + key.replace("_", " ")
        if isinstance(value, Mapping):
            yield from _facts(value, f"{name}: ")
        elif isinstance(value, float):
            yield name, f"{value:.6g}"
        elif value is not None and value != []:
            yield name, f"{value:,}" if type(value) is int else f"{value!s:.300}"


def _totals(archive: Archive, record: Record, model: Model | None) -> tuple[Floats, str]:
    book = record.book
    if model is None or record.solved.error_kind == "sampling":
        rows = archived_rows(archive)
        reader = Reader.of(rows, dict(zip(book.assets, book.exposures.tolist(), strict=True)))
        parts = [block.sum(axis=1) for piece in rows.pieces for block in reader.losses(piece)]
        return np.concatenate(parts), "scenarios"
    portfolio = record.portfolio(model)
    random, means = portfolio.random, Problem(record.table, portfolio).means()
    if random is None:
        return np.array([means.sum()]), ""
    sampler, rng = sampler_over(random, record.table.span), stream(0, record.name, "report")
    draws = int(
        np.clip(_PLOTTED_VALUES / sampler.size / record.table.horizon, 10_000, _MOST_PLOTTED)
    )
    certain = np.delete(means, portfolio.model.positions(random.assets)).sum()
    totals = [sampler.draw(rng, count)[1] for count in blocks(draws, sampler.size)]
    return np.concatenate(totals) + certain, "plain draws, made for this chart"
