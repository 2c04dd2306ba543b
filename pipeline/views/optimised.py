"""The sections on an optimiser's trades."""

from dataclasses import replace

import numpy as np

from ..results.optimised import Optimised
from ..text import plain
from .allocations import limit_sections
from .changes import whatif_section
from .columns import AMOUNT, column
from .sections import Cut, Section, Table, ranked

_AIMS = {
    "budget": "the sizes that meet the budgets for {}",
    "least": "the sizes with the least {}",
    "trade": "the smallest trade that meets the limits",
}


def optimised_sections(found: Optimised) -> list[Section]:
    """The trades, and then what they do to the risk and to any limits."""
    data, traded = found.to_frame(), found.size_changes.to_numpy().astype(bool).sum()
    rows = data[data["size_change"] != 0]
    opening = [_AIMS[found.objective].format(found.after.title)]
    opening.append(
        f"it trades {plain(np.abs(found.trades).sum())}, in {traded:,} of {len(data):,} positions"
    )
    columns = [column("before", AMOUNT, "exposure_before"), column("after", AMOUNT, "exposure")]
    columns.append(column("trade", AMOUNT, adds_up=True))
    if (errors := found.estimation_se) is not None:
        columns.append(column("under refits ±", AMOUNT, "estimation_se"))
        sizes = np.linalg.norm(rows["exposure"]) or np.inf
        opening.append(
            f"under refits, the new exposures move by {np.linalg.norm(errors) / sizes:.0%}"
        )
    tables = [Table(ranked(rows, "trade"), columns, "trades", "The trades", data=data, cut=Cut())]
    risk = whatif_section(replace(found.change, marginal=None))
    limits = limit_sections([own.after for own in found.whatif.allocations.values()])
    return [Section("The trades", opening, tables=tables * bool(traded)), risk, *limits]
