"""Ten times the usual size, in assets and in days, beside the usual one."""

from collections.abc import Iterator

from riskalloc.data import demo_portfolio

from .harness import Finding, Panel, bare

_MOST_MEGABYTES = 4e9 / 2**20


def growth(panel: Panel, model: str, assets: int, days: int, target: float) -> Iterator[Finding]:
    """The static model's `target` is the growth of assets² × days × log(days), which tau takes."""

    def run(assets: int, days: int) -> tuple[float, float]:
        demo_portfolio(assets, days)[0].to_parquet(panel.folder / "large.parquet")
        return panel.command(
            "allocate", "large.parquet", "--measure", "var", "--level", "0.999", *bare(model)
        )

    for length in (1250, days):  # so that no kernel is compiled later
        run(20, length)
    (usual, _), (seconds, peak) = run(500, 1250), run(assets, days)
    name = f"{assets:,} assets × {days:,} days, {model}"
    detail = f"{seconds:.0f} s against {usual:.1f} s"
    yield Finding(f"{name}: time over 500 × 1,250", seconds / usual, target, detail, True)
    yield Finding(f"{name}: memory over 4 GB", peak / _MOST_MEGABYTES, 1, f"{peak:,.0f} MB", True)
