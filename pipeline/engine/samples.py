"""A solution's draws in its crisis event, as the losses of the positions that it lists.

They are read from its stage. Where that holds too few, or the method has none, they are drawn anew.
"""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...cluster.executors import Serial
from ...data.archive.batches import Batches
from ...data.archive.inputs import archived_rows
from ...data.archive.memory import memory_archive
from ...data.archive.model import stored_model
from ...data.archive.samples import read_samples
from ...data.archive.snapshot import Snapshot
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...data.files.location import Location
from ...models.arrays import Floats, Integers
from ...models.errors import InputError
from ...models.holdings import Holdings
from ...models.measures.risk import RiskMeasure
from ...tasks.estimate import Estimate
from ...tasks.methods import methods_for
from ...tasks.methods.base import SamplingMethod, replicate_sizes
from ...tasks.precision import Precision
from ...tasks.question import Question
from ...tasks.simulate.sampler import blocks
from ...tasks.streams import stream
from ...tasks.tally.blocks import Weighted
from ...tasks.tally.ranks import RankedRows
from ..job.allocation_table import UNFILTERED
from .aggregate import StoredAggregate
from .choice import choose_method, safer_methods
from .problem import Problem
from .progress import Progress
from .scenarios import position_losses
from .solution import Solution
from .solve import solve
from .source import Source
from .workspace import Workspace

_USUAL_DRAWS, _FEWEST_REPLICATES = 10_000, 8
_PLAIN_HITS, _MOST_PLAIN_VALUES = 2000, 5 * 10**7
_SECTIONS, _PIECE_VALUES = 64, 2**21
_PLAIN = ("mc", "kernel", "regression")  # the methods that store every plain draw
_CHAINS = ("mh", "hmc", "gibbs")  # which keep too few of their steps to be worth running again
_WITHOUT_SAMPLES = ("exact", "ibp", "conditional")

_DEVIATION = RiskMeasure("std")

Reader = Callable[[], Floats]


@dataclass(frozen=True)
class Samples:
    """Pieces of draws, of which `rows` matter. Draws in different `sections` are independent."""

    readers: Sequence[Reader]
    ends: Integers  # of the pieces, among all the draws
    rows: Integers
    chances: Floats  # by row
    sections: Integers  # by row
    masses: Floats  # by section: the sum of the chances of all its draws
    ranked: RankedRows | None = None

    @staticmethod
    def of(
        readers: Sequence[Reader],
        chances: Sequence[Floats],
        sections: Integers,
        ranked_for: Question | None = None,
        *,
        tilted: bool = False,
    ) -> "Samples":
        """Weighted pieces, which lie in the event unless they are to be ranked for a question.

        If `tilted`, the chances are likelihood ratios, so that each draw has a mass of 1.
        """
        every, ends = np.concatenate(chances), np.cumsum([len(own) for own in chances])
        sections, order = (sections % _SECTIONS).astype(np.int8), None
        masses = np.bincount(sections, None if tilted else every).astype(float)
        if ranked_for and ranked_for.tails.size:
            totals = np.concatenate([read().sum(axis=1) for read in readers])
            order = RankedRows(ranked_for, totals, every / masses.sum())
        rows = order.rows if order else np.flatnonzero(every)
        return Samples(readers, ends, rows, every[rows], sections[rows], masses, order)

    def weights(self, without: int = -1) -> Floats:
        """The rows' weights in the event, which sum to 1, with any one section left out."""
        chances = self.chances * (self.sections != without)
        if self.ranked:
            mass = self.masses.sum() - (self.masses[without] if without >= 0 else 0)
            chances = self.ranked.weights(chances / mass)
        return np.divide(chances, chances.sum(), out=chances)

    def pieces(self, wanted: np.ndarray | slice = slice(None)) -> Iterator[tuple[Reader, int]]:
        """A reader of the losses of the wanted `rows` in each piece, and their number."""
        rows, starts = self.rows[wanted], np.r_[0, self.ends]
        edges = np.searchsorted(rows, starts)
        for k, read in enumerate(self.readers):
            if len(own := rows[edges[k] : edges[k + 1]]):
                yield partial(_rows_of, read, own, starts[k]), len(own)


def samples_of(solution: Solution, book: Holdings, run: Snapshot, draws: int | None) -> Samples:
    """The samples of a solution for that book. With `draws`, from at least so many."""
    question, seed = solution.question, run.attributes["job"]["seed"]
    if solution.error_kind == "sampling":
        return _of_scenarios(Problem(question, book.risky, None), book, run)
    problem = Problem(question, book.risky, stored_model(run))
    if problem.part is None:
        raise InputError("the portfolio's loss is certain, so there is nothing to sample.")
    if question.shortfall:
        return _plain_draws(problem, book, draws or _USUAL_DRAWS, seed)
    # An atom at VaR lies partly in the tail, which only the ranks of plain draws can show.
    ranks = problem.part.has_atoms and question.kind in ("es", "rvar")
    usable = solution.method in _PLAIN if ranks else solution.method not in _WITHOUT_SAMPLES
    if run.behind is not None and solution.stage and usable:
        found = _stored(problem, book, solution, run.behind)
        if found and found.ends[-1] >= (draws or 0):
            return found
    method = solution.method if usable and solution.stage and solution.method not in _CHAINS else ""
    method = "mc" if ranks else "importance" if problem.part.of_loans else method
    return _drawn_anew(problem, book, method, draws, seed)


def _drawn_anew(
    problem: Problem, book: Holdings, method: str, draws: int | None, seed: int
) -> Samples:
    assert problem.model is not None and problem.part is not None
    asked = replace(problem.asked, standalone=False, place="")
    if not method:
        automatic = replace(problem, asked=replace(asked, method="auto", options={}))
        usual = choose_method(automatic)
        others = [] if isinstance(usual, SamplingMethod) else safer_methods(automatic, usual)
        line = methods_for(shortfall=False, scenarios=False)["line"]
        unable = line.why_not(automatic.question, problem.part, _USUAL_DRAWS)
        method = (others[0].name if unable else line.name) if others else usual.name
    if draws is None and method in _PLAIN:
        most = _MOST_PLAIN_VALUES // len(problem.part.columns)
        draws = min(round(_PLAIN_HITS / asked.tails.min(initial=_PLAIN_HITS / _USUAL_DRAWS)), most)
    count = draws or _USUAL_DRAWS
    options = asked.options if method == asked.method else {}
    asked = replace(asked, method=method, options=options, precision=Precision(draws=count))
    with tempfile.TemporaryDirectory(prefix="riskalloc-") as folder:
        archive = Archive.create(Location.of(folder) / "samples", {})
        workspace = Workspace(archive, Serial(), Progress(), keep_samples=count)
        found = solve(Source.of(problem.model), book, [asked], seed, workspace)[asked.name]
        samples = _stored(replace(problem, asked=asked), book, found, archive)
        if samples is None:
            raise InputError(f"{count:,} draws are too few to give errors. Ask for more.")
        return _in_memory(samples)


def _in_memory(samples: Samples) -> Samples:
    pieces = [read() for read, _ in samples.pieces()]
    ends, rows = np.cumsum([len(own) for own in pieces]), np.arange(len(samples.rows))
    return replace(samples, readers=[own.view for own in pieces], ends=ends, rows=rows)


def _stored(
    problem: Problem, book: Holdings, solution: Solution, archive: Archive
) -> Samples | None:
    """The whole replicates that the solution's stage holds, if they are enough."""
    method = methods_for(shortfall=False, scenarios=False)[solution.method]
    assert isinstance(method, SamplingMethod)
    run = StoredAggregate(problem, method, Stage(archive, solution.stage))
    if run.chains:
        traces = run.chains.traces(solution.batches, solution.batches)["posterior/loss"]
        losses = _listed(problem, book, traces.reshape(-1, traces.shape[-1]))
        chains = np.arange(len(traces)).repeat(traces.shape[1])
        return Samples.of([losses.view], [np.ones(len(losses))], chains)
    kept = min(Batches(run.stage).stored_samples(), solution.answer.draws)
    sizes = np.array([x for slot in run.schedule.first(kept) for x in replicate_sizes(slot.draws)])
    sizes = sizes[np.cumsum(sizes) <= kept]
    if len(sizes) < _FEWEST_REPLICATES:
        return None
    step = run.schedule.base * math.ceil(_PIECE_VALUES / len(book.positions) / run.schedule.base)
    spans = [(k, min(step, sizes.sum() - k)) for k in range(0, sizes.sum(), step)]
    readers = [partial(_read_losses, problem, book, run.stage, *span) for span in spans]
    plain = solution.method in _PLAIN and bool(problem.asked.tails.size)
    chances = [np.ones(n) if plain else _read(run.stage, "weight", k, n) for k, n in spans]
    replicates = (np.arange(len(sizes)) % _SECTIONS).astype(np.int8).repeat(sizes)
    # Its pilot's threshold is no more exact than the draws that are kept.
    rough = solution.method == "importance" and problem.asked.kind == "es"
    ranked = problem.asked if plain or rough else None
    return Samples.of(readers, chances, replicates, ranked, tilted=rough)


def _read(stage: Stage, name: str, start: int, count: int) -> Floats:
    if not (found := read_samples(stage, [name], start, count)):
        raise InputError(
            f"{stage.archive.location}: some of its samples are lost. Run its job again with this "
            "--out, or ask for more draws than it holds."
        )
    return found[0]


def _read_losses(problem: Problem, book: Holdings, stage: Stage, start: int, count: int) -> Floats:
    return _listed(problem, book, _read(stage, "loss", start, count))


def _listed(problem: Problem, book: Holdings, columns: Floats) -> Floats:
    """The losses of what a result lists, from those of the columns that its method saw."""
    zeros = np.zeros(columns.shape[1])
    mapped = problem.by_position(Estimate(zeros, columns.astype(float), zeros))
    return _with_cash(problem, book, mapped.values + mapped.deviations)


def _with_cash(problem: Problem, book: Holdings, losses: Floats) -> Floats:
    if problem.asked.by or book.risky is book:
        return losses
    found = np.zeros((len(losses), len(book.positions)))
    found[:, book.risky_rows] = losses
    return found


def _plain_draws(problem: Problem, book: Holdings, count: int, seed: int) -> Samples:
    """Shortfall has no crisis event, so its samples are the model's own."""
    assert problem.model is not None
    plain = replace(problem, asked=replace(problem.asked, shortfall=None, measure=_DEVIATION))
    assert plain.part is not None
    sampler, rng = Source.of(problem.model).sampler(plain.part), stream(seed, "", "samples")
    pieces = [_listed(plain, book, sampler.draw(rng, n)[0]) for n in blocks(count, sampler.size)]
    chances = [np.ones(len(own)) for own in pieces]
    return Samples.of([own.view for own in pieces], chances, np.arange(count))


def _of_scenarios(problem: Problem, book: Holdings, run: Snapshot) -> Samples:
    if problem.asked.horizon.periods > 1:
        raise InputError("the paths of method 'fhs' are not kept. Use method 'auto' for samples.")
    question = problem.question
    rows = archived_rows(run, unfiltered=question.method == UNFILTERED)
    if rows.values is not None:
        with memory_archive() as archive:
            pieces = position_losses(rows, problem.holdings, archive, problem.grouping)
            pieces = [list(piece()).copy for piece in pieces]
    else:
        pieces = position_losses(rows, problem.holdings, run, problem.grouping)
    chances, sums = [], 0.0
    for piece in pieces:
        losses, weights = Weighted.joined(list(piece()))
        sums = sums + np.r_[weights @ losses, weights.sum()]
        chances.append(weights * (question.event.contains(losses) if question.event else 1))
    means = np.asarray(sums)[:-1] / np.asarray(sums)[-1] * question.net_of_mean
    readers = [partial(_read_scenarios, problem, book, piece, means) for piece in pieces]
    periods = np.arange(sum(map(len, chances))) // rows.samples
    return Samples.of(readers, chances, periods, question)


def _read_scenarios(
    problem: Problem, book: Holdings, piece: Callable[[], Iterable[Weighted]], means: Floats
) -> Floats:
    return _with_cash(problem, book, Weighted.joined(list(piece())).losses - means)


def _rows_of(read: Reader, rows: Integers, start: int) -> Floats:
    return read()[rows - start]
