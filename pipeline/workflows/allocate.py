"""A run from start to end: inputs, model, allocations, archive."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...data.archive.snapshot import Snapshot
from ...data.holdings.risk_limits import Limit, read_limits
from ...data.market.history import History
from ...models.errors import InputError
from ...models.holdings import Holdings
from ...models.measures.risk import RiskMeasure
from ...models.model import Model
from ...tasks.question import Question
from ..engine.compiling import compiling_ahead
from ..engine.problem import Problem
from ..engine.reuse import keep_pools
from ..engine.solve import check_positions, choose_methods, solve
from ..engine.source import Source
from ..engine.stages import Stages
from ..engine.workspace import RunOptions, Workspace
from ..fitting.historical import historical_rows, past_rows
from ..job.allocation_table import FILTERED, HISTORICAL, UNFILTERED
from ..job.job import Job
from ..results.allocation import Allocation
from ..results.json_data import json_number
from ..results.limits import breach_warnings
from ..results.result import Result, archive_name
from ..results.stored import load_stresses, save_allocation, save_stresses
from .archive_size import ArchiveSize, likely_methods
from .clearing import with_member_risks
from .controls import Controls, check_controls
from .demands import check_demands
from .estimation import EstimationErrors
from .factors import FactorChoice
from .fit import Fitted, obtain_model, started
from .inputs import Inputs, read_inputs
from .lending import Lender
from .load import book_backtests
from .replay import whole_history
from .stress import Stresses

_NO_STANDALONE = "Over a horizon, only groups have stand-alone risks for a proportional split."


class Checked(NamedTuple):
    """A job, with all that it refers to read and checked."""

    job: Job
    inputs: Inputs
    factors: FactorChoice
    limits: Mapping[str, Sequence[Limit]]  # by allocation
    stresses: Stresses


def run_job(job: Job, options: RunOptions, notes: Sequence[str] = ()) -> Result:
    """Run the job, reusing whatever the archive already holds for it. `notes` join the warnings."""
    with compiling_ahead(options, fitting=job.data is not None and job.data.is_history):
        return run_checked(checked_job(job), options, notes)


def run_checked(checked: Checked, options: RunOptions, notes: Sequence[str] = ()) -> Result:
    """Run a job whose inputs have been read."""
    job, inputs, holdings = checked.job, checked.inputs, checked.inputs.holdings
    check_demands(job, inputs, options, allocating=True)
    with started(job, inputs, options) as workspace:
        fitted = None if inputs.scenarios else obtain_model(job, inputs, workspace)
        if workspace.archive.lasting and fitted:
            methods = likely_methods(job, fitted.model, holdings)
            size = ArchiveSize.of(job, len(inputs.assets), holdings, methods)
            workspace.progress.say("space", size.notice(workspace.archive.location))
        return allocated(checked, fitted, workspace, notes)


def allocated(
    checked: Checked,
    fitted: Fitted | None,
    workspace: Workspace,
    notes: Sequence[str] = (),
    lender: Lender | None = None,
) -> Result:
    """All that a job asks of one book, computed and stored. Scenarios have no model."""
    job, inputs, factors, limits, stresses = checked
    archive, holdings = workspace.archive, inputs.holdings
    source, warnings = _source(job, inputs, fitted)
    source = lender.lent_to(source) if lender else source
    errors = EstimationErrors(source, inputs, job, workspace, lender)
    questions = [lender.with_method(x) if lender else x for x in errors.questions()]
    solutions = solve(source, holdings, questions, job.seed, workspace)
    allocations = {name: Allocation.of(solution) for name, solution in solutions.items()}
    _add_group_risks(allocations, source, holdings, job.seed, workspace)
    allocations = errors.added_to(allocations)
    if archive.lasting and archive.whole is None and workspace.keep_samples != 0:
        allocations |= _with_pools(allocations, source, holdings, job.seed, workspace)
    allocations |= _with_covariance_shares(allocations, source, holdings, job, workspace)
    if job.clearing:
        allocations |= with_member_risks(allocations, job.clearing, source, job.seed, workspace)
    allocations |= factors.applied(allocations.values(), source, holdings, workspace)
    stressed, cautions = stresses.run(source.model, workspace)
    warnings = (*notes, *warnings, *factors.warnings(holdings), *cautions)
    if not inputs.keeps_stresses:
        save_stresses(archive, holdings, stressed, stresses.worst_days)
    run = Snapshot.of(archive, inputs.identity, source.scenarios, source.past)
    if source.model and source.model.copula.external:
        run = replace(run, model=source.model)
    controls = Controls(source, job.seed, workspace, lender.archive if lender else archive)
    for name, found in allocations.items():
        own = controls.with_reference(found, inputs.reference)
        own = controls.with_limits(own, limits.get(name, ()))
        own = replace(own, basis=inputs.basis, snapshot=run)
        allocations[name] = own.warning_of(breach_warnings(own.limits))
        save_allocation(archive, allocations[name], warnings)
    return Result(
        allocations=allocations,
        warnings=warnings,
        **load_stresses(run, next(iter(allocations.values()))),
        backtests=book_backtests(archive, holdings),
        archive=archive_name(archive),
        reused=workspace.progress.reused() if archive.lasting else (),
    )


def checked_job(job: Job) -> Checked:
    """All that the job refers to, once all that needs no fit has been checked."""
    require_allocations(job)
    inputs = read_inputs(job)
    limits, factors = checked_book(job, inputs), FactorChoice.of(job, inputs)
    stresses = Stresses.of(job, inputs, whole_history(job, inputs))
    return Checked(job, inputs, factors, limits, stresses)


def require_allocations(job: Job) -> None:
    """Refuse a job that has no allocation."""
    if not job.allocate:
        with job.blamed():
            raise InputError("there is nothing to allocate. Add a table such as [allocate.es975].")


def checked_book(job: Job, inputs: Inputs) -> dict[str, list[Limit]]:
    """Check that the questions suit the book, and return its limits by allocation."""
    if inputs.scenarios or isinstance(inputs.source, Model):
        model = inputs.source if isinstance(inputs.source, Model) else None
        choose_methods(Source(model, inputs.scenarios, {}), inputs.holdings, job.questions)
    else:
        check_positions(inputs.holdings, job.questions)
    if inputs.reference and not inputs.holdings.value > 0:
        raise InputError(
            f"{inputs.holdings.source}: the portfolio has no net value for the reference to be "
            "scaled to. Add its cash."
        )
    if job.portfolio.limits is None:
        return {}
    reading = replace(job.portfolio.reading(), sheet=None)
    additive = {question.name: question.additive for question in job.questions}
    limits = read_limits(job.located(job.portfolio.limits), reading, additive, inputs.holdings)
    for question in job.questions:
        check_controls(question, limits.get(question.name, ()), referenced=bool(inputs.reference))
    for question in (question for question in job.questions if question.by):
        if question.is_euler and not inputs.scenarios and question.method not in HISTORICAL:
            continue  # its groups are sums of positions, which any column can group again
        known = ("", "position", *inputs.holdings.grouped(question.by).labels)
        for limit in (x for x in limits.get(question.name, ()) if x.column not in known):
            raise InputError(
                f"{question.name} is by {question.by}, so it can have no limit by {limit.column}."
            )
    return limits


def _source(job: Job, inputs: Inputs, fitted: Fitted | None) -> tuple[Source, tuple[str, ...]]:
    if fitted is None:
        assert inputs.scenarios is not None
        return Source.of(inputs.scenarios), inputs.warnings
    fit, rows, past = fitted.for_book(inputs), None, None
    methods = {question.method for question in job.questions}
    if FILTERED in methods:
        assert isinstance(inputs.source, History) and fit.stored is not None
        rows = historical_rows(inputs.source, fit.model, fit.stored, fit.exposures)
    if UNFILTERED in methods:
        assert isinstance(inputs.source, History)
        past = past_rows(inputs.source, inputs.holdings.held_assets, log=inputs.log)
    notes = [text for own in (rows, past) if own for text in own.warnings]
    return Source(fit.model, rows, inputs.identity, past=past), (*fit.warnings, *notes)


def _add_group_risks(
    allocations: dict[str, Allocation],
    source: Source,
    holdings: Holdings,
    seed: int,
    workspace: Workspace,
) -> None:
    """Each group's risk as a portfolio by itself, which its proportional split needs too."""
    questions = [allocation.question for allocation in allocations.values()]
    wanted = {
        q.name: (*holdings.group_by, *[q.by] * bool(q.by and q.splits))
        for q in questions
        if q.group_standalone or q.splits
    }
    for column, label, group in holdings.groups([*dict.fromkeys(sum(wanted.values(), ()))]):
        asking = [question for question in questions if column in wanted.get(question.name, ())]
        found = solve(source, group, asking, seed, workspace) if group.risky_rows else {}
        for name in (question.name for question in asking):
            whole, risks, alone = (
                allocations[name],
                allocations[name].additions.group_risks,
                found.get(name),
            )
            own = {
                **risks.get(column, {}),
                label: [alone.estimate.total, json_number(alone.estimate.total_error)]
                if alone
                else [0.0, 0.0],
            }
            notes = (f"For {label} by itself: {x}" for x in (alone.warnings if alone else ()))
            allocations[name] = whole.warning_of(notes).adding(group_risks={**risks, column: own})


def _with_covariance_shares(
    allocations: Mapping[str, Allocation],
    source: Source,
    holdings: Holdings,
    job: Job,
    workspace: Workspace,
) -> dict[str, Allocation]:
    """The allocations that ask for `splits`, with each position's share of the deviation."""
    found = {}
    for question in (question for question in job.questions if question.splits):
        own, method = allocations[question.name], question.method
        keys: dict[str, Any] = {"by": question.by, "horizon": question.horizon, "standalone": False}
        keys |= {"method": method} if method in HISTORICAL else {}
        try:
            asked = Question(RiskMeasure("std"), name="covariance", **keys)
            deviation = solve(source, holdings, [asked], job.seed, workspace)[asked.name]
            shares, notes = (
                deviation.estimate.values / (deviation.estimate.total or np.nan),
                deviation.warnings,
            )
        except InputError as error:
            shares, notes = own.contribution * np.nan, (str(error).partition(". ")[0] + ".",)
        warnings = (*own.warnings, *(f"For the covariance split: {text}" for text in notes))
        warnings += (_NO_STANDALONE,) * (own.standalone is None and not question.by)
        found[own.name] = replace(own, warnings=warnings).adding(covariance_shares=shares)
    return found


def _with_pools(
    allocations: Mapping[str, Allocation],
    source: Source,
    holdings: Holdings,
    seed: int,
    workspace: Workspace,
) -> dict[str, Allocation]:
    """The allocations that get a pool of draws for later questions, each with its key."""
    if holdings.loans:
        return {}
    drawn = [x for x in allocations.values() if x.error_kind == "simulation" and x.draws]
    problems = [Problem(own.question, holdings.risky, source.model) for own in drawn]
    keys = keep_pools(problems, Stages(source, seed, workspace))
    return {own.name: own.adding(pool=key) for own, key in zip(drawn, keys, strict=True)}
