"""The models of a history, by the name that a job gives them."""

from xarray import Dataset

from ...data.market.history import History
from ...models.model import Model
from ..engine.workspace import Workspace
from ..job.fit_tables import HistoryFit
from .dynamic import DynamicFilter, fit_dynamic
from .filter import Filter
from .static import StaticFilter, fit_static

_FITS = {"static": fit_static, "dynamic": fit_dynamic}


def fit_history(
    history: History, settings: HistoryFit, workspace: Workspace
) -> tuple[Model, Dataset]:
    """The next period's model, and the diagnostics that the archive keeps under /fit.

    Every asset is fitted, held or not, so that other holdings can reuse the fit.
    """
    return _FITS[settings.model](history, settings, workspace)


def filter_of(model: Model, diagnostics: Dataset) -> Filter:
    """The filter of a fitted model. If every asset is constant, it is the static one."""
    return (DynamicFilter if "moving_corr" in diagnostics else StaticFilter)(model, diagnostics)
