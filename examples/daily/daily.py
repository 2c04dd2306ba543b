"""Two mornings of a risk manager, on synthetic data: python examples/daily/daily.py FOLDER

The first fits the model and backtests it. The second only updates it, and reports the change.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from riskalloc.data import demo_portfolio

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "daily")
folder.mkdir(exist_ok=True)
for name in ("job.toml", "limits.csv"):
    shutil.copy(Path(__file__).with_name(name), folder)


def riskalloc(line: str) -> None:
    print(f"\n$ riskalloc {line}", flush=True)
    subprocess.run(
        [sys.executable, "-m", "riskalloc.pipeline", *line.split()], cwd=folder, check=True
    )


prices, book = demo_portfolio(assets=30, days=750)
book["quantity"] = (book.pop("exposure") / prices.iloc[-2]).round()
book.loc[["SYN006", "SYN025"], "quantity"] *= -1

prices.iloc[:-1].to_csv(folder / "prices.csv")
book.to_csv(folder / "holdings.csv")
riskalloc("run job.toml --out monday.zarr --top 5")
riskalloc("backtest job.toml --out monday.zarr")

book.loc["SYN019", "quantity"] += 20_000
prices.to_csv(folder / "prices.csv")
book.drop("SYN003").to_csv(folder / "holdings.csv")
riskalloc("run job.toml --parameters monday.zarr --out tuesday.zarr --top 5")
riskalloc("explain monday.zarr tuesday.zarr --top 5")
riskalloc("report tuesday.zarr --since monday.zarr")
