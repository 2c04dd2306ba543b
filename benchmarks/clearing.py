"""A clearing house's shortfall allocation by the asymmetric loss over pairs of members."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

from riskalloc.pipeline import allocate, run

from .harness import Finding, Panel

_EXAMPLE = Path(__file__).parents[1] / "examples/clearing_house"
_DF, _GAIN, _DRAWS, _BLOCK = 6, 0.5, 100_000, 500
_ASKED = {
    "measure": "shortfall",
    "loss": {"family": "asymmetric", "gain": _GAIN, "alpha": 1},
    "threshold": 0,
    "nonnegative": True,
}


def against_slsqp(panel: Panel) -> Iterator[Finding]:
    """Both read the files and draw their own sample. The baseline's has the paper's size, and ours
    runs until its error is no larger.
    """
    folder = panel.clearing_house or _EXAMPLE
    start = time.process_time()
    losses = _members_losses(folder)
    shares = _slsqp(losses.to_numpy())
    theirs = time.process_time() - start
    # The same problem on the same rows gives the baseline's standard errors, and checks it.
    twin = allocate(scenarios=losses, **_ASKED)
    error = float(np.linalg.norm(twin.se) / np.linalg.norm(shares))
    gap = np.linalg.norm(twin.contribution - shares) / np.linalg.norm(shares)

    margins = {"family": "student_t", "df": "Nu", "scale": ["Coef", "UDL value"]}
    job = {
        "model": {
            "margins": margins | {"file": folder / "underlyings.csv"},
            "copula": {"family": "t", "df": _DF, "corr": folder / "correlations.csv"},
        },
        "portfolio": {"holdings": folder / "positions.csv"},
        "allocate": {"a": _ASKED | {"by": "member", "tolerance": error}},
    }
    times = []
    for seed in range(4):  # the first compiles
        start = time.process_time()
        found = run(job | {"seed": seed}, workers=1)["a"]
        times.append(time.process_time() - start)
    ours = float(np.median(times[1:]))
    detail = (
        f"{np.linalg.norm(found.se) / np.linalg.norm(found.contribution):.1%} in {ours:.1f} s "
        f"against {error:.1%} in {theirs:.0f} s. On its rows the two differ by {gap:.3%}"
    )
    yield Finding(
        f"{len(shares)} members' pairwise shortfall over SLSQP", theirs / ours, 20, detail
    )


def _members_losses(folder: Path) -> pd.DataFrame:
    positions, terms, corr = (
        pd.read_csv(folder / f"{name}.csv", index_col=0)
        for name in ("positions", "underlyings", "correlations")
    )
    names, rng = positions.columns, np.random.default_rng(0)
    normals = rng.multivariate_normal(np.zeros(len(names)), corr.loc[names, names], _DRAWS)
    uniforms = special.stdtr(_DF, normals / np.sqrt(rng.chisquare(_DF, (_DRAWS, 1)) / _DF))
    df, scale, price = terms.loc[names, ["Nu", "Coef", "UDL value"]].to_numpy().T
    return pd.DataFrame(scale * price * special.stdtrit(df, uniforms), columns=names) @ positions.T


def _slsqp(losses: np.ndarray) -> np.ndarray:
    """With exact gradients, each member scaled by its own spread, and one pass for both."""
    spreads, (count, size), last = losses.std(axis=0), losses.shape, {}

    def slack(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        if (key := scaled.tobytes()) not in last:
            x, chances = losses - scaled * spreads, np.zeros(size)
            for block in np.split(x, count // _BLOCK):
                # Each member's pairs, and itself as the pair on the diagonal.
                chances += np.count_nonzero(block[:, :, None] > -block[:, None, :], axis=(0, 2))
            value = 0.0
            for k in range(size):
                value += np.maximum(x[:, k + 1 :] + x[:, [k]], 0).sum() + x[:, k].clip(0).sum()
            value = _GAIN * size * x.sum() + (1 - _GAIN) * value
            slopes = _GAIN * size + (1 - _GAIN) * chances / count
            last[key] = (
                -value / count / size / spreads.sum(),
                slopes * spreads / size / spreads.sum(),
            )
        return last[key]

    constraint = {"type": "ineq", "fun": lambda m: slack(m)[0], "jac": lambda m: slack(m)[1]}
    found = optimize.minimize(
        lambda m: m @ spreads / spreads.mean(),
        np.full(size, 0.2),
        jac=lambda _: spreads / spreads.mean(),
        method="SLSQP",
        bounds=[(0, None)] * size,
        constraints=constraint,
        options={"maxiter": 500},
    )
    return found.x * spreads
