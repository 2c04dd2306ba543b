"""A loan book's factors: their correlations, each obligor's loadings, and the model of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...models.arrays import Floats
from ...models.copulas import GaussianCopula
from ...models.copulas.correlations import with_names
from ...models.errors import InputError, blamed_on
from ...models.margins import Gamma, Margin, Normal
from ...models.model import Model
from ...models.positions.loan import MIXING
from ..files.reading import Reading
from ..files.sources import open_table
from ..model_files import NamedRows

MOST_SECTORS = 1000
_KEY = "sector_correlation"


@dataclass(frozen=True)
class Sectors:
    """The factors' names and correlations, and a note of any repair to those."""

    names: Sequence[str]
    correlation: Floats
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(given: Any, names: Sequence[str]) -> "Sectors":
        """These sectors with one correlation, or else all those of a table of correlations."""
        with blamed_on(_KEY):
            if isinstance(given, Real) and not isinstance(given, bool):
                if len(names) > MOST_SECTORS:
                    raise InputError(
                        f"there are {len(names):,} sectors, and the limit is {MOST_SECTORS:,}."
                    )
                if not -1 / max(len(names) - 1, 1) <= float(given) <= 1:
                    raise InputError(
                        f"{len(names)} sectors cannot all have a correlation of {given}."
                    )
                return Sectors(names, np.where(np.eye(len(names)), 1, float(given)))
            rows = named_rows(given, "a number, or a file of correlations")
            copula = GaussianCopula(rows.numbers(rows.names, rows.names))
            notes = tuple(f"{_KEY}: {with_names(note, rows.names)}" for note in copula.notes)
            return Sectors(rows.names, copula.corr, notes)

    @staticmethod
    def in_model(model: Model) -> "Sectors":
        """The inverse of `model`."""
        names = [name for name in model.assets if name != MIXING]
        return Sectors(names, model.select(names).copula.score_correlation(len(names)))

    def model(self, df: float | None) -> Model:
        """The law of the factors, with that of V for a t copula."""
        margins: dict[str, Margin] = dict.fromkeys(self.names, Normal())
        margins |= {MIXING: Gamma(df / 2, df / 2)} if df else {}
        correlation = np.eye(len(margins))
        correlation[: len(self.names), : len(self.names)] = self.correlation
        return Model(margins, GaussianCopula(correlation), notes=self.notes)


def named_rows(source: Any, what: str) -> NamedRows:
    """A table whose first column has its rows' names."""
    if not isinstance(source, Path | pd.DataFrame):
        raise InputError(f"it must be {what}, not {source!r:.40}.")
    return NamedRows(open_table(source, "the table", Reading("credit")))
