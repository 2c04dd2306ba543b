"""Two books made alike, so that they can be run on the same random numbers.

An asset that a book does not hold rides along with a vanishing exposure. That keeps each asset's
draws in their place, and shows its mean loss in the event, which is its marginal risk.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...models.errors import InputError
from ...models.holdings import NO_LABEL, Holdings
from ...models.portfolio import RIDING
from ...models.positions import Linear
from ...tasks.question import Question
from ..engine.problem import Problem
from ..engine.source import Source

UNPAIRED = "The runs' draws cannot be paired, so the differences' standard errors are upper bounds."


def aligned(old: Holdings, new: Holdings, assets: Sequence[str]) -> tuple[Holdings, Holdings]:
    """Both, over the positions of either, with labels from the new or else from the old."""
    listed = {p.position: p.asset for p in old.positions}
    for position in new.positions:
        if listed.setdefault(position.position, position.asset) != position.asset:
            raise InputError(
                f"the position {position.position!r} was in {listed[position.position]!r}, and is "
                f"now in {position.asset!r}. Give it a new name."
            )
    if old.plain and new.plain:
        listed = {asset: asset for asset in assets if asset in listed}
    known = {name: dict(zip(old.names, own, strict=True)) for name, own in old.labels.items()}
    spelt = {name.casefold(): name for name in known}
    for name, own in new.labels.items():
        known.setdefault(spelt.get(name.casefold(), name), {}).update(
            zip(new.names, own, strict=True)
        )
    labels = {name: tuple(own.get(x, NO_LABEL) for x in listed) for name, own in known.items()}
    groups = tuple(spelt.get(name.casefold(), name) for name in new.group_by) or old.group_by

    either = {p.position: p for p in (*old.positions, *new.positions)}

    def over_all(holdings: Holdings) -> Holdings:
        own = dict(zip(holdings.names, holdings.positions, strict=True))
        positions = tuple(own.get(x) or either[x].sized(0.0) for x in listed)
        return replace(holdings, positions=positions, labels=labels, group_by=groups)

    return over_all(old), over_all(new)


def riders(assets: Sequence[str], holdings: Holdings) -> list[Linear]:
    """A position in each, which is as nothing beside the holdings."""
    size = float(RIDING * (np.abs(holdings.risky.exposures).max(initial=0) or 1))
    return [Linear(f"{asset} (marginal)", asset, size) for asset in assets]


def with_riders(
    listed: Holdings, other: Holdings, source: Source, question: Question
) -> tuple[Holdings, list[int]]:
    """The positions to run, and the place among them of each listed one, or -1."""
    model, euler = source.model, question.is_euler
    riding = euler and listed.risky.exposures.any()
    held = {p.asset for p in listed.risky.positions if p.size and p.linear}
    assets = [asset for asset in source.assets if riding and asset not in held]
    if model is not None:
        # A tail with no variance could rule out the method, or the measure itself.
        at_risk = bool(assets) and Problem(question, listed.risky, model).part is not None
        assets = [a for a in assets if at_risk and min(model.margins[a].tail_indices) > 2]
    run, ridden = [(k, listed.positions[k]) for k in listed.risky_rows], set(assets)
    run = [(k, p) for k, p in run if p.asset not in ridden or not p.linear]
    if riding and model is not None:  # so that both runs revalue the same contracts
        run = [
            (k, p) if p.size or p.linear else (-1, p.sized(RIDING * other.positions[k].size))
            for k, p in run
        ]
    order = {asset: place for place, asset in enumerate(source.assets)}
    run = sorted(
        [*run, *((-1, p) for p in riders(assets, listed))], key=lambda x: order[x[1].asset]
    )
    places = {k: place for place, (k, p) in enumerate(run) if p.size or not euler}
    return Holdings(tuple(p for _, p in run)), [places.get(k, -1) for k in range(len(listed.names))]
