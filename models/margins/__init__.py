"""Margins: the law of each asset's loss per unit of exposure."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError, blamed_on
from ..families import checked_number, from_table
from . import layered, moments
from .base import Margin
from .compound import Compound
from .constant import Constant
from .empirical import Empirical
from .event_lines import EventLine
from .gamma import Gamma
from .lognormal import Lognormal
from .normal import Normal
from .pareto import Exponential, GeneralisedPareto, Pareto
from .scipy_law import PREFIX, ScipyLaw
from .skew_t import SkewT
from .spliced import Spliced
from .student_t import StudentT
from .zeros import ZeroInflated

MARGINS: dict[str, type[Margin]] = {
    margin.family: margin
    for margin in (
        Normal,
        StudentT,
        SkewT,
        GeneralisedPareto,
        Pareto,
        Exponential,
        Gamma,
        Lognormal,
        Constant,
        Compound,
        Spliced,
        Empirical,
        EventLine,
    )
}


def margin_from(stated: Any) -> Margin:
    """A margin itself, one that a job's table states, or a frozen SciPy distribution."""
    if isinstance(stated, Margin):
        return stated
    if type(stated).__module__.startswith("scipy."):
        return ScipyLaw.of(stated)
    if not isinstance(stated, Mapping):
        return from_table(stated, MARGINS)
    table = dict(stated)
    zero = checked_number("zero", table.pop("zero", 0))
    layers = {key: table.pop(key) for key in layered.KEYS if key in table}
    margin = _of_family(moments.with_parameters(table))
    for key, terms in layers.items():
        with blamed_on(key):
            if not isinstance(terms, Mapping) or terms.keys() - {"attachment", "limit"}:
                raise InputError("it must be a table such as { attachment = 10, limit = 20 }.")
            margin = layered.Layered(margin, **terms, net=key == "net_of")
    if zero == 1:
        return Constant()
    return ZeroInflated(margin, zero) if zero else margin


def _of_family(table: dict[str, Any]) -> Margin:
    if str(table.get("family")).startswith(PREFIX):
        return ScipyLaw.from_name(table.pop("family").removeprefix(PREFIX), table)
    for key in table.keys() & {"severity", "body"}:
        with blamed_on(key):
            table[key] = margin_from(table[key])
    if "location" in table and "loc" not in table:
        table["loc"] = table.pop("location")
    return from_table(table, MARGINS)
