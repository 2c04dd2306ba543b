"""Ten times the usual size, in assets and in days, beside the usual one."""

from collections.abc import Iterator

from riskalloc.data import demo_portfolio

from .harness import Finding, Panel, bare

_MOST_MEGABYTES = 8e9 / 2**20


def growth(panel: Panel, assets: int, days: int, needed: float) -> Iterator[Finding]:
    """`needed` is the growth of assets² × days × log(days), which tau takes."""

    def run(assets: int, days: int) -> tuple[float, float]:
        demo_portfolio(assets, days)[0].to_parquet(panel.folder / "large.parquet")
        return panel.command(
            "allocate", "large.parquet", "--measure", "var", "--level", "0.999", *bare()
        )

    for length in (1250, days):  # so that no kernel is compiled later
        run(20, length)
    (usual, _), (seconds, peak) = run(500, 1250), run(assets, days)
    name, detail = f"{assets:,} assets × {days:,} days", f"{seconds:.0f} s against {usual:.1f} s"
    yield Finding(f"{name}: time over 500 × 1,250", seconds / usual, needed, detail, True)
    yield Finding(f"{name}: memory over 8 GB", peak / _MOST_MEGABYTES, 1, f"{peak:,.0f} MB", True)


def dynamic_memory(panel: Panel) -> Iterator[Finding]:
    demo_portfolio(5000, 2500)[0].to_parquet(panel.folder / "large.parquet")
    seconds, peak = panel.command(
        "allocate", "large.parquet", "--measure", "var", "--level", "0.999", *bare("dynamic")
    )
    name, detail = (
        "5,000 assets × 2,500 days, dynamic: memory over 8 GB",
        f"{peak:,.0f} MB, {seconds:.0f} s",
    )
    yield Finding(name, peak / _MOST_MEGABYTES, 1, detail, at_most=True)
