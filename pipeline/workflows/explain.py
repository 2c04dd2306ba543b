"""Why the allocations changed from one run to another."""

from collections.abc import Iterator

from ...cluster.executors import connect
from ...data.market.basis import Basis
from ...models.errors import InputError, name_list
from ..engine.source import Source
from ..engine.workspace import RunOptions, in_memory
from ..results.allocation import Allocation
from ..results.explanation import Explanations
from .mixes import Mixes
from .opened import Opened


def explain_runs(old: Opened, new: Opened, options: RunOptions) -> Explanations:
    """Explain each allocation that asks the same question under one name in both runs."""
    pairs, warnings = _pairs(old, new)
    explanations, faults, seed = {}, [], new.archive.attributes["job"]["seed"]
    warnings += _basis_warnings(pairs[0][0].basis, pairs[0][1].basis)
    prices = [side.inputs.get("last_prices", {}) for side in (old, new)]
    with (
        connect("threads", options.workers) as executor,
        in_memory(executor, options.progress) as workspace,
    ):
        for pair in pairs:
            sources = old.source(pair[0]), new.source(pair[1])
            if (sources[0].model is None) != (sources[1].model is None):
                sources = tuple(Source(side.model, None, {}) for side in (old, new))
            mixes = Mixes(pair, sources, prices, seed)
            try:
                explanations[pair[1].name] = mixes.explained(workspace)
            except InputError as error:  # such as an event that names an asset of one book only
                faults.append(f"{pair[1].name} cannot be explained: {error}")
            warnings += mixes.warnings()
    if not explanations:
        raise InputError(faults[0])
    warnings += faults
    return Explanations(explanations=explanations, warnings=tuple(dict.fromkeys(warnings)))


def _pairs(old: Opened, new: Opened) -> tuple[list[tuple[Allocation, Allocation]], list[str]]:
    before, after = old.result.allocations, new.result.allocations
    names = old.name or "the old run", new.name or "the new run"
    pairs = [
        (before[name], own)
        for name, own in after.items()
        if name in before and before[name].question.asked() == own.question.asked()
    ]
    if not pairs:
        listed = [name_list([f"{k} ({a.title})" for k, a in x.items()]) for x in (before, after)]
        raise InputError(
            f"there is no allocation in common: {names[0]} has {listed[0]}, and {names[1]} has "
            f"{listed[1]}. Run both with the same name for the same question."
        )
    assets = [side.source(own).assets for side, own in zip((old, new), pairs[0], strict=True)]
    if set(assets[0]).isdisjoint(assets[1]):
        raise InputError(
            f"there is no asset in common: {names[0]} has {name_list(assets[0], 3)}, and "
            f"{names[1]} has {name_list(assets[1], 3)}. Assets match by name."
        )
    if (old.model is None) != (new.model is None):
        raise InputError("one run has a model, and the other has scenarios. Give two of a kind.")
    left = sorted({*before, *after} - {own.name for own, _ in pairs})
    note = f"{name_list(left)}: left out, as the two runs do not ask the same under that name."
    return pairs, [*old.mixed, *new.mixed, *[note] * bool(left)]


def _basis_warnings(old: Basis, new: Basis) -> Iterator[str]:
    if old.unit != new.unit or (old.currency and new.currency and old.currency != new.currency):
        raise InputError(
            f"the two runs are in different units: {old.text()}, and {new.text()}. Give both books "
            "in money of one currency, or both as weights."
        )
    if old.period != new.period:
        yield f"The old risk is over {old.span()}, and the new over {new.span()}: see margins."
    if old.as_of and new.as_of and (len(old.as_of), old.as_of) > (len(new.as_of), new.as_of):
        yield f"The old run is as of {old.as_of}, and the new as of {new.as_of}. Are they swapped?"
