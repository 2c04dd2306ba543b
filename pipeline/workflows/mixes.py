"""Every mix of an old and a new book, margins and dependence, solved on the same random numbers."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ...data.archive.model import model_digest
from ...data.scenarios.rows import Rows
from ...models.blending import add_assets, blend
from ...models.errors import InputError, name_list
from ...models.holdings import Holdings
from ...tasks.estimate import Estimate
from ...tasks.explain import causes
from ...tasks.explain.causes import CAUSES, NEW, OLD, PARTS, Corner
from ...tasks.question import Question
from ...tasks.streams import stream
from ..engine.solution import Solution
from ..engine.solver import prepare, side_question
from ..engine.source import Source
from ..engine.workspace import Workspace
from ..results.allocation import Allocation
from ..results.explanation import Explanation
from .pairing import UNPAIRED, PairedBook, aligned, trades_between

_DRAWS = 8192
_MOST_VALUES, _MOST_GROWTH = 2**26, 32  # of a second pass: draws × assets, and over the first
_WANTED, _VAGUE = 0.018, 0.1  # each cause's error, over the largest cause


@dataclass(frozen=True)
class Mixes:
    """The mixes for one allocation. Each pair has the old and then the new."""

    stored: Sequence[Allocation]
    given: Sequence[Source]
    prices: Sequence[Mapping[str, float]]
    seed: int

    def explained(self, workspace: Workspace) -> Explanation:
        """The explanation. A pass with more draws follows if the first leaves it unclear."""
        found, values = (
            self._pass(_DRAWS, workspace),
            len(self._assets) * self.question.horizon.periods,
        )
        excess = _unclear(found) / _WANTED
        growth = min(math.ceil(2 * excess**2), _MOST_GROWTH, _MOST_VALUES // (values * _DRAWS))
        if self._paired and found.after.draws and excess > 1 and growth > 1:
            found = self._pass(growth * _DRAWS, workspace)
        found = self._anchored(found)
        notes = [UNPAIRED] * (not self._paired and bool(found.difference.total_se))
        notes += ["The causes are too small to tell from their errors."] * (
            _unclear(found) > _VAGUE
        )
        warnings = (*found.difference.warnings, *notes)
        return replace(found, difference=replace(found.difference, warnings=warnings))

    def warnings(self) -> Iterator[str]:
        """The warnings about assets that one run lacks."""
        for side, source in zip(("old", "new"), self.given, strict=True):
            if lacking := sorted(set(self._assets) - set(source.assets)):
                yield (
                    f"{name_list(lacking)}: not in the {side} run's data, so taken as the other "
                    "run has them. Their own risk counts as positions."
                )

    @property
    def question(self) -> Question:
        return self.stored[1].question

    @property
    def _paired(self) -> bool:
        return self.given[0].model is not None and not self.question.shortfall

    @cached_property
    def _listed(self) -> tuple[Holdings, Holdings]:
        every = list(dict.fromkeys([*self.given[1].assets, *self.given[0].assets]))
        return aligned(self.stored[0].book, self.stored[1].book, every, self.question.by)

    @cached_property
    def _assets(self) -> list[str]:
        listed = self._listed[1].net_exposures.keys()
        return [
            a for a in dict.fromkeys([*self.given[1].assets, *self.given[0].assets]) if a in listed
        ]

    @cached_property
    def _books(self) -> dict[tuple[int, ...], Holdings]:
        """The books by whose quantities and whose prices they have."""
        (old, new), (then, now) = self._listed, self.prices
        growth = {
            a: now[a] / then[a] for a in then.keys() & now.keys() if then[a] > 0 and now[a] > 0
        }
        mixed = {
            (0, 1): causes.repriced(old, new, growth),
            (1, 0): causes.repriced(new, old, {asset: 1 / x for asset, x in growth.items()}),
        }
        known = {key: book for key, book in mixed.items() if book}
        return {(0, 0): old, (1, 1): new} | (known if len(known) == 2 else {})

    @cached_property
    def _sources(self) -> dict[tuple[int, ...], tuple[Hashable, Source]]:
        """The sources by margins and dependence, each with what identifies it."""
        old, new = (source.model for source in self.given)
        if old is None or new is None:
            return self._scenarios()
        sides = add_assets(old, new, self._assets), add_assets(new, old, self._assets)
        paths = self.question.horizon.periods > 1
        models = {
            (m, d): blend(sides[m], sides[d], paths=paths) for m, d in product((0, 1), repeat=2)
        }
        return {key: (model_digest(x), Source(x, None, {})) for key, x in models.items()}

    def _scenarios(self) -> dict[tuple[int, ...], tuple[Hashable, Source]]:
        """Mixed scenarios: their margins are sorted columns, and their dependence is ranks."""
        tables, rng = [source.scenarios for source in self.given], stream(self.seed, "", "explain")
        if any(x and x.chances is not None for x in tables):
            return self._weighted()
        old, new = (dict(zip(x.assets, x.whole().T, strict=True)) for x in tables if x)
        margins = [
            [(other | own)[a] for a in self._assets] for own, other in ((old, new), (new, old))
        ]
        ranks = [
            np.column_stack(
                [
                    own[a] if a in own else rng.random(len(next(iter(own.values()))))
                    for a in self._assets
                ]
            )
            for own in (old, new)
        ]
        found, samples = {}, [x.samples for x in tables if x]
        for m, d in product((0, 1), repeat=2):
            values = causes.reordered(margins[m], ranks[d])
            rows = Rows("the scenarios", tuple(self._assets), "", values, samples=samples[d])
            found[m, d] = hash(values.tobytes()), Source.of(rows)
        return found

    def _weighted(self) -> dict[tuple[int, ...], tuple[Hashable, Source]]:
        """Rows of unequal weight cannot be reordered, so only the positions may differ."""
        old, new = (
            x and (x.assets, x.whole().tobytes(), x.chances is not None and x.chances.tobytes())
            for x in (source.scenarios for source in self.given)
        )
        if old != new:
            raise InputError("weighted scenarios must be the same in both runs.")
        return dict.fromkeys(product((0, 1), repeat=2), ("same", self.given[1]))

    def _pass(self, draws: int, workspace: Workspace) -> Explanation:
        parted, question = len(self._books) == 4, self.question
        keys: dict[Corner, Hashable] = {}
        cases = {}
        for corner in causes.corners(parted=parted):
            book, (identity, source) = self._books[corner[:2]], self._sources[corner[2:]]
            keys[corner] = identity, book.risky.positions
            cases.setdefault(keys[corner], (source, PairedBook(book, question, source.assets)))
        calls = [(_solve, source, book, self.seed, draws) for source, book in cases.values()]
        runs = dict(zip(cases, workspace.map(f"explaining {question.name}", calls), strict=True))
        found = {key: run.estimate for key, run in runs.items()}
        listed = [PairedBook(book, question, ()).listed for book in self._listed]
        before, after = (
            replace(
                Allocation.of(runs[keys[corner]]).beside(
                    question.title, found[keys[corner]], question=question, holdings=book
                ),
                basis=own.basis,
            )
            for corner, own, book in zip((OLD, NEW), self.stored, listed, strict=True)
        )
        changed = trades_between(*listed)
        warnings = tuple(dict.fromkeys(text for run in runs.values() for text in run.warnings))

        def effect(cause: str) -> Allocation:
            estimate = causes.effect(cause, keys, found, paired=self._paired)
            own = after.beside(f"change in {question.title}", estimate, holdings=changed)
            return replace(own, warnings=warnings)

        return Explanation(
            before=before,
            after=after,
            difference=effect("whole"),
            causes={cause: effect(cause) for cause in CAUSES},
            parts={part: effect(part) for part in PARTS if parted},
        )

    def _anchored(self, found: Explanation) -> Explanation:
        """Differences need far fewer draws than levels, so the new run's own figures stand."""
        stored, after = self.stored[1], found.after
        if not stored.error_kind == after.error_kind == "simulation":
            return found
        places = {name: place for place, name in enumerate(stored.positions)}
        level = stored.estimate.picked([places.get(name, -1) for name in after.positions])
        earlier = Estimate.combined([(1, level), (-1, found.difference.estimate)], paired=False)
        return replace(
            found,
            before=found.before.beside(after.title, earlier),
            after=after.beside(after.title, level),
        )


def _solve(source: Source, book: PairedBook, seed: int, draws: int) -> Solution:
    question = side_question(book.question, source, draws)
    return book.solution(
        prepare(source, book.solved, question, seed, marginals=book.tracks).solve()
    )


def _unclear(found: Explanation) -> float:
    """The largest error of a cause, over the largest cause. Rounding is no change."""
    estimates = [own.estimate for own in (*found.causes.values(), *found.parts.values())]
    largest = max(abs(x.total) for x in estimates[: len(CAUSES)])
    errors = [
        np.linalg.norm(x.deviations.sum(axis=1) if x.additive else x.deviations[:, -1])
        for x in estimates
    ]
    return float(np.nan_to_num(max(errors))) / max(
        largest, 1e-5 * abs(found.after.estimate.total), 1e-300
    )
