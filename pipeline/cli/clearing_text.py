"""A clearing house's margins and default fund, as text."""

from collections.abc import Iterator
from typing import Any

from ...models.errors import counted
from ..results.clearing import Clearing
from ..text import aligned, printable, rounded


def clearing_text(clearing: Clearing | None, top: int) -> Iterator[str]:
    """The fund, and the members with the largest margins."""
    if clearing is None:
        return
    yield printable(clearing.summary())
    frame: Any = clearing.to_frame().sort_values("margin", ascending=False, kind="stable")
    names = {name: name.replace("_", " ") for name in frame if name.startswith("fund_by_")}
    names = {"margin": "margin", "beyond_margin": "beyond it", **names}
    names = {
        key: x for key, x in names.items() if key.removesuffix("_se") not in names.keys() - {key}
    }
    names |= {"marginal_es": "marginal ES", "delta_covar": "ΔCoVaR"}
    rows = [
        [str(member), *(rounded(x[k], x.get(f"{k}_se", x["stressed_loss_se"])) for k in names)]
        for member, x in frame.iloc[: top or None].iterrows()
    ]
    if len(rest := frame.iloc[len(rows) :]):
        sums = (
            rounded(rest[k].sum(), rest.get(f"{k}_se", rest["stressed_loss_se"]).sum())
            for k in list(names)[:-1]
        )
        rows.append([counted(len(rest), "other"), *sums, ""])
    yield aligned([[str(frame.index.name), *names.values()], *rows])
    yield "Each figure is rounded to its standard error, which --json and the exports give."
