"""A clearing house's members: their margins, their losses beyond them, and their systemic risk.

The system's loss is the sum of the losses of those members that lose, which is what the house must
collect. The plain sum would be 0, as every contract has two sides.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...data.archive.memory import stage_in
from ...data.archive.names import digest
from ...data.archive.store import Archive
from ...data.files import limits
from ...data.scenarios.rows import Rows
from ...models.arrays import Floats
from ...models.errors import blamed_on
from ...models.events import Constraint
from ...models.holdings import Holdings
from ...models.measures.risk import MEAN, RiskMeasure
from ...models.portfolio import Portfolio
from ...tasks.estimate import Answer, Estimate
from ...tasks.methods.empirical.estimates import MORE_ROWS
from ...tasks.methods.shortfall.draws import drawn, jump_proposal_for
from ...tasks.question import Question
from ...tasks.simulate.constructions import sampler_for
from ...tasks.streams import stream
from ...tasks.tally.blocks import Weighted
from ..engine.answers import has_answer, read_answer, write_answer
from ..engine.scenarios import held_in, position_losses
from ..engine.solution import Solution
from ..engine.solver import solve_in_process
from ..engine.source import Source
from ..engine.workspace import Workspace
from ..job.clearing_table import ClearingTable
from ..results.allocation import Allocation
from ..results.clearing import FIGURES, MemberRisks

_MEMBER_DRAWS = 16384
_SYSTEM_DRAWS, _SYSTEM_VALUES = 200_000, 2**24
_MORE_DRAWS = "Under [clearing], raise `draws` or lower `systemic_level`."
_Found = tuple[Floats, list[str]]  # figures beside their errors, and warnings


def with_member_risks(
    allocations: Mapping[str, Allocation],
    table: ClearingTable,
    source: Source,
    seed: int,
    workspace: Workspace,
) -> dict[str, Allocation]:
    """The allocations that split the fund, with the members' figures added."""
    splitting = [
        a for a in allocations.values() if a.question.shortfall and a.question.by == table.by
    ]
    book, members = splitting[0].book.risky, splitting[0].holdings
    settings, archive = table.model_dump(), workspace.archive
    levels = table.model_dump(exclude={"cover", "multiplier"})
    stage = stage_in(
        archive, f"clearing-{digest(book.assets, held_in(book, table.by), levels, seed)}"
    )
    if has_answer(stage):
        workspace.progress.reuse("the members' margins")
    else:
        stage.describe(members.assets, members.exposures, {"stage": "clearing"})
        with blamed_on("clearing"):
            write_answer(stage, _answer(table, source, book, seed, workspace))
    answer = read_answer(stage)
    values, errors = (
        x.reshape(len(FIGURES), -1) for x in (answer.estimate.values, answer.estimate.floor)
    )
    risks = MemberRisks(settings, values, errors, answer.warnings)
    return {own.name: own.adding(members=risks) for own in splitting}


def _answer(
    table: ClearingTable, source: Source, book: Holdings, seed: int, workspace: Workspace
) -> Answer:
    """All the members' figures end to end, with their errors in place of a floor."""
    homes, archive = book.labels_in(table.by), workspace.archive
    names, calls = list(dict.fromkeys(homes)), []
    if source.model is None:
        position_losses(source.scenarios, book, archive)  # only the driver may store the rows
    for name in names:
        own = book.select([k for k, home in enumerate(homes) if home == name])
        if source.model is not None:
            calls.append(
                (
                    _own_risks,
                    table,
                    Source(source.model.select([*own.net_exposures]), None, {}),
                    own,
                    name,
                    seed,
                )
            )
    whole = _system_risks, table, source, book, archive, seed
    (system, warnings), *members = workspace.map("the members' margins", [whole, *calls])
    own_figures = np.stack([x for x, _ in members], axis=1) if members else system[2:]
    values, errors = np.concatenate([own_figures, system[:2]]).reshape(-1, 2).T
    warnings += [text for _, notes in members for text in notes]
    estimate = Estimate(values.copy(), np.zeros((1, len(values))), errors.copy())
    return Answer(estimate, _distinct(warnings))


def _distinct(warnings: list[str]) -> tuple[str, ...]:
    """The warnings, in which the first member with a fault stands for all that have it."""
    firsts: dict[str, str] = {}
    for text in warnings:
        firsts.setdefault("".join(filter(str.isalpha, text.partition(": ")[2])), text)
    return tuple(firsts.values())


def _figure(solution: Solution) -> list[float]:
    return [solution.estimate.total, solution.estimate.total_error]


def _own_risks(table: ClearingTable, source: Source, own: Holdings, name: str, seed: int) -> _Found:
    """A member's margin, and its VaR at the fund's level."""
    turned = replace(own, positions=tuple(p.sized(-p.size) for p in own.positions))
    asked = [(own, table.fund_level), (own, table.margin_level), (turned, table.margin_level)]
    found = [
        solve_in_process(
            source, book, Question(RiskMeasure("var", (level,)), name=name), seed, _MEMBER_DRAWS
        )
        for book, level in asked[: 2 + table.both_sides]
    ]
    stressed, *margins = map(_figure, found)
    # What is said of VaR's contributions does not concern VaR itself.
    notes = [f"{name}: {x}" for run in found for x in run.warnings if "contributions" not in x]
    return np.array([max(margins), stressed]), notes


def _system_risks(
    table: ClearingTable, source: Source, book: Holdings, archive: Archive, seed: int
) -> _Found:
    """By figure and member: marginal ES and ΔCoVaR, and for scenarios their own figures too."""
    names, (losses, weights) = (
        book.grouped(table.by).names,
        _rows(table, source, book, archive, seed),
    )
    owed, level, warnings = np.maximum(losses, 0), table.systemic_level, []

    samples = source.scenarios.samples if source.model is None and source.scenarios else 1

    def source_of(columns: Mapping[str, Floats]) -> Source:
        values = np.column_stack(list(columns.values()))
        rows = Rows("the members' losses", tuple(columns), "", values, samples=samples)
        return Source.of(replace(rows, probability="\n", chances=weights))

    def on_rows(columns: Mapping[str, Floats], question: Question) -> Solution:
        holdings = Holdings.of(dict.fromkeys(columns, 1.0))
        return solve_in_process(source_of(columns), holdings, question, seed)

    var, system = RiskMeasure("var", (level,)), owed.sum(axis=1)
    marginal = on_rows(dict(zip(names, owed.T, strict=True)), Question(RiskMeasure("es", (level,))))
    usual, error = _figure(on_rows({"system": system}, Question(var)))
    distress = Question(
        MEAN, constraints=(Constraint({"member": 1.0}, level=level),), statistic=var
    )
    warnings += [f"marginal ES: {text}" for text in marginal.warnings]
    changes, own_figures = [], []
    for name, column in zip(names, losses.T, strict=True):
        found = on_rows({"member": column, "rest": system - column}, distress)
        changes.append([found.estimate.total - usual, np.hypot(found.estimate.total_error, error)])
        warnings += [f"ΔCoVaR of {name}: {text}" for text in found.warnings]
        if source.model is None:
            rows = source_of({name: column})
            own, notes = _own_risks(table, rows, Holdings.of({name: 1.0}), name, seed)
            own_figures.append(own)
            warnings += notes
    if source.model is not None:  # its rows are not the user's
        warnings = [text.replace(MORE_ROWS, _MORE_DRAWS) for text in warnings]
    figures = [np.column_stack([marginal.estimate.values, marginal.estimate.errors()]), changes]
    return np.array(
        [*figures, *np.swapaxes(own_figures, 0, 1)] if own_figures else figures
    ), warnings


def _rows(
    table: ClearingTable, source: Source, book: Holdings, archive: Archive, seed: int
) -> Weighted:
    """The members' losses: in the scenarios, or in draws that favour the tails."""
    if source.model is None:
        pieces = position_losses(source.scenarios, book, archive, table.by)
        return Weighted.joined([block for piece in pieces for block in piece()])
    homes = book.labels_in(table.by)
    portfolio = Portfolio.holding(source.model, book.positions, groups=homes)
    sampler, count = sampler_for(portfolio), min(_SYSTEM_DRAWS, _SYSTEM_VALUES // len(set(homes)))
    count = table.draws or count
    limits.check_shape("its draws", count, len(portfolio.columns))
    points = drawn(
        sampler, jump_proposal_for(sampler, (1,)), count, stream(seed, "", "clearing"), "float64"
    )
    order = [portfolio.columns.index(name) for name in dict.fromkeys(homes)]
    return Weighted(points.losses[:, order], points.weights)
