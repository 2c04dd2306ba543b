"""Section 4.2 of Armenti et al. (2016): how the systemic risk grows with the correlation.

Prints the first share beside the paper's closed form, and the derivative of each in ρ.
"""

import numpy as np

from riskalloc.models import GaussianCopula, Model, Normal
from riskalloc.pipeline import allocate

FIRST, SECOND, STEP = 0.5, 0.8, 0.05


def simulated(rho: float) -> float:
    """One seed gives every correlation the same random numbers, so differences are accurate."""
    margins = {"X1": Normal(0, FIRST), "X2": Normal(0, SECOND)}
    model = Model(margins, GaussianCopula(np.array([[1, rho], [rho, 1]])))
    found = allocate(model, measure="shortfall", loss="exponential", threshold=1, draws=200_000)
    return float(found.contribution[0])


def closed_form(rho: float) -> float:
    together = np.exp(rho * FIRST * SECOND - (FIRST**2 + SECOND**2) / 2)
    return FIRST**2 + np.log((1 + together) / 4) / 2


print("  rho    share    exact   d/drho    exact")
for rho in (-0.8, -0.4, 0.1, 0.4, 0.8):
    shares = [share(rho) for share in (simulated, closed_form)]
    slopes = [(f(rho + STEP) - f(rho - STEP)) / (2 * STEP) for f in (simulated, closed_form)]
    print(f"{rho:5.1f}", *(f"{value:8.4f}" for value in (*shares, *slopes)))
