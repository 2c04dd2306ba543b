"""The data behind a fit, kept so that workers, and a later what-if, can fit it again."""

from ...models.errors import InputError
from ..market.history import History
from ..scenarios.rows import Rows
from .schema import OBSERVATIONS
from .store import Archive


def write_observations(archive: Archive, source: History | Rows) -> None:
    """Store a fit's data, unless it is there. The archive's identity makes it the same."""
    if archive.has(OBSERVATIONS.path):
        return
    if isinstance(source, History):
        arrays = {"value": source.returns, "span": source.spans, "date": source.dates}
    else:
        arrays = {"value": source.whole().T}
        arrays |= {} if source.censored is None else {"censored": 1.0 * source.censored.T}
    archive.write(OBSERVATIONS.path, OBSERVATIONS.dataset({}, asset=source.assets, **arrays))


def read_observations(archive: Archive) -> History | Rows:
    """The history or the losses that the archive's model was fitted to."""
    if not archive.has(OBSERVATIONS.path):
        raise InputError(f"{archive.location}: the data for its refits is lost. Run its job again.")
    stored = archive.read(OBSERVATIONS.path)
    assets, values = tuple(stored["asset"].values.tolist()), stored["value"].values.copy("C")
    if "date" not in stored:
        censored = stored["censored"].values.T > 0 if "censored" in stored else None
        return Rows("half of the rows", assets, "", values.T, censored=censored)
    spans = stored["span"].values if "span" in stored else None
    dates = tuple(stored["date"].values.tolist())
    return History("the history", assets, values, dates, spans=spans)
