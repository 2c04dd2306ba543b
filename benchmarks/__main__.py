"""Run the benchmarks and print a Markdown table: python -m benchmarks [--prices FILE] [NAME ...]"""

import argparse
import os
import platform
import tempfile
import warnings
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from riskalloc.pipeline import AllocationWarning

from . import (
    accounts,
    accuracy,
    backtests,
    chains,
    clearing,
    clusters,
    commands,
    explaining,
    fitting,
    horizons,
    instruments,
    insurers,
    league,
    loans,
    methods,
    optimiser,
    options,
    particles,
    peers,
    refits,
    reuse,
    sampling,
    scaling,
    shortfall,
    sizes,
    slots,
    stores,
    waiting,
)
from .harness import Panel

BENCHMARKS = {
    "waiting": waiting.whole_answers,
    "commands": commands.small_and_large,
    "efficiency": sampling.efficiency,
    "dynamic-efficiency": partial(sampling.efficiency, dynamic=True),
    "options": options.efficiency,
    "options-command": options.whole_command,
    "instruments": instruments.efficiency,
    "instruments-command": instruments.whole_command,
    "options-backtest": instruments.option_backtest,
    "draws": sampling.plain_draws,
    "floor": sampling.floor,
    "factors": sampling.factors,
    "horizon": horizons.stocks,
    "dynamic-horizon": partial(horizons.stocks, dynamic=True),
    "options-horizon": horizons.with_options,
    "horizon-tolerance": horizons.to_tolerance,
    "garch": fitting.garch,
    "tau": fitting.tau,
    "command": fitting.whole_command,
    "dynamic": fitting.dynamic_command,
    "workers": scaling.workers,
    "processes": partial(scaling.workers, threads=False),
    "memory": scaling.memory,
    "scenarios": scaling.scenario_memory,
    "help": scaling.help_time,
    "overhead": clusters.overhead,
    "graph": clusters.graph,
    "slots": slots.allocation,
    "backtest-slots": slots.daily_refits,
    "refit-slots": slots.refits,
    "requests": stores.requests,
    "books": scaling.books,
    "explain": explaining.two_days,
    "refits": partial(refits.command, model="static"),
    "dynamic-refits": partial(refits.command, model="dynamic"),
    "refit-workers": refits.workers,
    "coverage": refits.coverage,
    "optimised": refits.optimised,
    "reuse": reuse.nearby,
    "reuse-coverage": reuse.coverage,
    "statistic": reuse.statistic,
    "chains": chains.samplers,
    "nuts": chains.nuts,
    "chain-memory": chains.memory,
    "smc": particles.by_level,
    "smc-growth": particles.growth,
    "shortfall": shortfall.against_slsqp,
    "chebyshev": shortfall.chebyshev,
    "shortfall-panel": shortfall.on_panel,
    "shortfall-memory": shortfall.memory,
    "claims": insurers.efficiency,
    "aggregate": insurers.beside_aggregate,
    "account": accounts.efficiency,
    "account-command": accounts.whole_command,
    "loans": loans.efficiency,
    "loans-size": loans.growth,
    "clearing": clearing.against_slsqp,
    "peers": peers.peers,
    "optimiser": optimiser.beside_skfolio,
    "optimiser-size": optimiser.many_assets,
    "sizes": partial(sizes.growth, model="static", assets=5000, days=2500, target=220),
    "days": partial(sizes.growth, model="static", assets=500, days=12_500, target=13.2),
    "dynamic-size": partial(sizes.growth, model="dynamic", assets=5000, days=2500, target=15),
    "backtest": backtests.cost,
    "league": league.league,
    "tight-hedges": league.tight_hedges,
    "yield-hedges": league.yield_hedges,
    "index-hedges": league.index_hedges,
    "models": backtests.models,
    "accuracy": accuracy.reference_cases,
    "methods": methods.methods,
    "panel": methods.on_panel,
    "dynamic-panel": partial(methods.on_panel, dynamic=True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--prices", type=Path, help="default: the demo's synthetic history")
    parser.add_argument(
        "--clearing-house", type=Path, help="a folder like examples/clearing_house, the default"
    )
    parser.add_argument(
        "--quick", action="store_true", help="shorten coverage, optimised and league to minutes"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - BENCHMARKS.keys():
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    warnings.simplefilter("ignore", AllocationWarning)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        panel = Panel(
            arguments.prices, Path(folder), arguments.clearing_house, quick=arguments.quick
        )
        assets, days = panel.returns.shape
        print(f"{panel.name}: {assets} complete assets, {days} returns.")
        print(
            f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}.\n"
        )
        print("| benchmark | measured | target | | detail |\n| --- | --- | --- | --- | --- |")
        for name in arguments.names or BENCHMARKS:
            for finding in BENCHMARKS[name](panel):
                print(finding, flush=True)


if __name__ == "__main__":
    main()
