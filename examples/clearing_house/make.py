"""Write this folder's three files: an invented clearing house of 74 members and 90 underlyings."""

from pathlib import Path

import numpy as np
import pandas as pd

MEMBERS, UNDERLYINGS, HERE = 74, 90, Path(__file__).parent
rng = np.random.default_rng(0)
names = pd.Index([f"U{k:02}" for k in range(1, UNDERLYINGS + 1)], name="underlying")

# The first two are indices, which are the calmest, the most correlated and the most traded.
index = np.arange(UNDERLYINGS) < 2
terms = {
    "Nu": rng.uniform(3, 5.5, UNDERLYINGS).round(2),
    "Coef": np.where(index, 0.014, rng.uniform(0.014, 0.03, UNDERLYINGS)).round(4),
    "UDL value": np.where(index, 2000, rng.lognormal(3.5, 0.8, UNDERLYINGS)).round(2),
}
pd.DataFrame(terms, names).to_csv(HERE / "underlyings.csv")

loadings = np.where(index, 0.95, rng.uniform(0.45, 0.8, UNDERLYINGS))
corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
pd.DataFrame(corr.round(2), names, names).to_csv(HERE / "correlations.csv")

# A few members are far larger than the rest. Each trade has a buyer and a seller.
sizes, positions = rng.lognormal(0, 1.5, MEMBERS), np.zeros((MEMBERS, UNDERLYINGS), int)
for column in range(UNDERLYINGS):
    for _ in range(150 if index[column] else 20):
        pair = rng.choice(MEMBERS, 2, replace=False, p=sizes / sizes.sum())
        positions[pair, column] += int(rng.lognormal(8, 1)) * np.array([1, -1])
members = pd.Index([f"M{k:02}" for k in range(1, MEMBERS + 1)], name="member")
pd.DataFrame(positions, members, names).to_csv(HERE / "positions.csv")
