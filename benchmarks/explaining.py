"""Explaining one day's change, against one allocation."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from riskalloc.pipeline import explain

from .harness import Finding, Panel, bare, in_turns


def two_days(panel: Panel) -> Iterator[Finding]:
    """A book of quantities, in which a tenth of the positions change by about a fifth."""
    rng, prices, folder = np.random.default_rng(0), panel.whole, panel.folder
    prices.to_csv(folder / "whole.csv.gz")
    old = pd.Series(1e5 / prices.ffill().iloc[-2], name="quantity").rename_axis("asset")
    old.to_csv(folder / "old.csv")
    traded = (rng.random(len(old)) < 0.1) * rng.normal(0, 0.2, len(old))
    (old * (1 + traded)).to_csv(folder / "new.csv")

    def seconds(*arguments: object) -> float:
        return panel.command(*arguments)[0]

    for model in ("static", "dynamic"):
        allocate = partial(seconds, "allocate", "whole.csv.gz", *bare(model), "--holdings")
        archives = [folder / f"{model}-{side}.zarr" for side in ("old", "new")]
        allocate("old.csv", "--as-of", prices.index[-2], "--out", archives[0])
        allocate("new.csv", "--out", archives[1])
        found = explain(*archives)["es975"]
        ours, theirs = in_turns(
            partial(seconds, "explain", *archives), partial(allocate, "new.csv"), turns=3
        )
        detail = f"{ours:.1f} s against {theirs:.1f} s"
        yield Finding(f"`explain` over `allocate`, {model}", ours / theirs, 2, detail, at_most=True)
        totals, errors = np.array([(x.total, x.total_se) for x in found.causes.values()]).T
        name, largest = "its worst error over its largest cause", np.abs(totals).max()
        detail = (
            f"{errors.max():,.0f} against {largest:,.0f}, in a risk of {found.after.total:,.0f}"
        )
        yield Finding(name, errors.max() / largest, 0.02, detail, at_most=True)
