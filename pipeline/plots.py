"""Charts of an allocation."""

from typing import Any

import pandas as pd


def plot_contributions(
    frame: pd.DataFrame, title: str, error_kind: str, top: int, axes: Any
) -> Any:
    """Horizontal bars for the `top` rows by size, with 95% intervals."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plot() needs Matplotlib: pip install matplotlib") from None

    rows = frame.sort_values("contribution", key=abs).tail(top)
    if axes is None:
        _, axes = pyplot.subplots(figsize=(7, 1.4 + 0.28 * len(rows)), layout="constrained")
    axes.barh(range(len(rows)), rows["contribution"], xerr=1.96 * rows["se"], capsize=2)
    axes.set_yticks(range(len(rows)), [str(label) for label in rows.index], parse_math=False)
    axes.set_title(title if len(rows) == len(frame) else f"{title}: largest {top} of {len(frame)}")
    axes.set_xlabel(f"contribution, with a 95% interval for its {error_kind} error")
    return axes
