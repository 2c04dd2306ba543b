"""The report's last sections, which read the archive: how the figures were made, and from what."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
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
from ...tasks.streams import stream
from ...tasks.tally.blocks import Weighted
from ..engine.problem import Problem
from ..engine.scenarios import path_losses, position_losses
from ..engine.source import Source
from ..results.allocation import Allocation
from ..results.result import Fit
from ..results.rows import total_rows
from . import charts
from .columns import plain_columns
from .fits import fit_section
from .sections import Section, Table

_PLOTTED_VALUES, _MOST_PLOTTED, _MOST_DEFAULTS = 5e7, 400_000, 4 * 10**8


def appendix_sections(
    archive: Archive, allocations: Sequence[Allocation], model: Model | None
) -> Iterator[Section]:
    """The loss distribution, the methods and their diagnostics, the model, and the inputs."""
    if allocations:
        yield _distribution_section(archive, allocations, model)
        yield Section(
            "Methods", tables=[_plain_table(total_rows(allocations).dropna(axis=1, how="all"))]
        )
    yield from (_sampler_section(archive, own) for own in allocations if own.diagnostics)
    if model:
        stored = archive.read("fit") if archive.has("fit") else None
        figures, basis = {} if stored is None else stored.attrs, allocations[0].basis
        fit = Fit(
            model=model, exposures={}, warnings=(), diagnostics=figures, basis=basis, stored=stored
        )
        yield replace(fit_section(fit), facts=dict(_facts(figures)))
    yield _inputs_section(archive)


def _plain_table(frame: pd.DataFrame, caption: str = "") -> Table:
    return Table(frame, plain_columns(frame.columns), "", caption)


def _distribution_section(
    archive: Archive, allocations: Sequence[Allocation], model: Model | None
) -> Section:
    """The loss of the first allocation's portfolio, with the risks of that portfolio marked."""
    first, title = allocations[0], "Loss distribution"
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
        return Section(title, [f"It cannot be drawn. {error}"])
    if np.ptp(totals) <= 1e-9 * np.abs(totals).max():
        return Section(title, [f"The portfolio's loss is certain: {totals[0]:.6g}."])
    caption = f"The portfolio of {first.name}, from {len(totals):,} {origin}."
    return Section(title, charts=[charts.distribution(totals, marks, caption)])


def _sampler_section(archive: Archive, allocation: Allocation) -> Section:
    """What the method reported about its own run."""
    facts, drawn = {"method": allocation.method, **dict(_facts(allocation.diagnostics))}, []
    traces = stored_traces(Stage(archive, allocation.solution.stage), allocation.solution.batches)
    if traces is not None:
        losses, assets = traces["loss"], traces["asset"]
        widest = int(losses.std(axis=(0, 1)).argmax())
        name = f"{assets[widest]}, the position that varies most"
        drawn.append(charts.chains(losses[..., widest], traces.get("energy_error"), name))
    if allocation.levels:
        drawn.append(charts.particle_levels(allocation.levels))
    return Section(f"Diagnostics of {allocation.name}", facts=facts, charts=drawn)


def _inputs_section(archive: Archive) -> Section:
    """The data, the data check, the job and the versions."""
    root, inputs, tables = archive.attributes, read_inputs_record(archive), []
    facts = {key: inputs.get(key) for key in ("source", "periods", "first", "last", "holdings")}
    facts |= {key: value for key, value in root["identity"].items() if "digest" in key}
    facts |= {"archive format": root["format_version"], **root["versions"]}
    if inputs.get("findings"):
        findings = pd.DataFrame(inputs["findings"]).set_index("asset")
        tables.append(_plain_table(findings, "The data check, for assets held or not"))
    job = {key: value for key, value in root["job"].items() if key != "portfolio"}
    settings = pd.Series(dict(_facts(job)), name="value").rename_axis("key")
    tables.append(_plain_table(settings.to_frame(), "The job"))
    opening = [f"Read {line}." for line in inputs.get("read", ())]
    return Section("Inputs and versions", opening, facts=dict(_facts(facts)), tables=tables)


def _facts(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        name = prefix + key.replace("_", " ")
        if isinstance(value, Mapping):
            yield from _facts(value, f"{name}: ")
        elif isinstance(value, float):
            yield name, f"{value:.6g}"
        elif value is not None and value != []:
            yield name, f"{value:,}" if type(value) is int else f"{value!s:.300}"


def _subject(allocation: Allocation) -> object:
    """A key that is equal for allocations of the same loss."""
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
    draws = min(draws, _MOST_DEFAULTS // sampler.size) if random.of_loans else draws
    certain = np.nansum(problem.whole.certain_losses())
    totals = [sampler.draw(rng, count)[1] for count in sampler.blocks(draws, sampler.size)]
    return np.concatenate(totals) + certain, "plain draws, made for this chart"
