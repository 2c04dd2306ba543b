"""What the columns of a catastrophe model's table mean, under the headings that vendors use."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ..files.headings import folded

_ID = "(no|id|num|number|code|name)?"
_SD = "(?:sd|std|stdev|sdev|stddev|stddeviation|standarddeviation|sigma)"
# Each meaning's headings, the likeliest first.
_MEANINGS = {
    "period": (f"(sim|simulation|simulated)?period{_ID}", f"(trial|sim|simulation|iteration){_ID}",
               f"(sim|simulation|simulated|model)?year{_ID}"),
    "rate": ("(event|annual|ann|occurrence)?(rate|freq|frequency)|lambda",),
    "risk": (f"summary{_ID}", f"(lob|line|lineofbusiness|asset|risk|segment|portfolio){_ID}",
             f"(peril|perilset|region|account){_ID}"),
    "loss": ("loss|losses|meanloss|lossmean|mean|perspvalue|lossamount|expectedloss",),
    "event": ("event(id|no|num|number|key)?",),
    "model": (f"model{_ID}",),
    "sample": ("sample(id|no|num|number|index)?|sidx",),
    "weight": ("periodweight",
               "(period|year|trial|sim|simulation|scenario)?(weight|wt|wgt|prob|probability)"),
    "quantile": ("(loss)?(quantile|percentile)(level)?",),
}  # fmt: skip
# The columns that describe a column of losses. What a heading has beside the words names that one.
_INDEPENDENT, _CORRELATED = "(?:i|ind|indep|independent)", "(?:c|cor|corr|correlated)"
_COMPANIONS = (
    ("independent", f"{_SD}{_INDEPENDENT}|(?:ind|indep|independent){_SD}"),
    ("correlated", f"{_SD}{_CORRELATED}|(?:cor|corr|correlated){_SD}"),
    ("deviation", f"(?:total)?{_SD}"),
    ("exposure", "exp(?:osure|osed)?(?:value|val|amount)|exposure|exp"),
    ("exposure", "max(?:imum)?"),
    ("exposure", "maximpactedexposure"),
    ("exposure", "footprintexposure|tiv|totalinsuredvalue"),
)
_NO_LOSSES = re.compile(
    r"(occ|event|loss)?(year|month|day|hour|minute|date)(id)?|.*exposure.*|chanceofloss"
    r"|.*(id|code)|(sample|loss)?type"
)
_VIEW = re.compile(
    r"gross|net|groundup|ceded|retained|^(gu|gul|gr|rl|il|ri)(loss)?$"
    r"|^(loss)?[pq]\d\d+$|quantile|percentile|median"
)


class Spread(NamedTuple):
    """The columns that give the law of a column of mean losses, or None."""

    independent: int | None
    correlated: int | None
    deviation: int | None  # where it is not given in parts
    exposures: list[int]  # the likeliest first

    @property
    def deviations(self) -> list[int]:
        """The columns of standard deviations, in parts or whole."""
        return [k for k in self[:3] if isinstance(k, int)]


def column_for(meaning: str, header: Sequence[str]) -> int | None:
    """The column with that meaning, if there is one."""
    names = list(map(folded, header))
    found = (k for x in _MEANINGS[meaning] for k, own in enumerate(names) if re.fullmatch(x, own))
    return next(found, None)


def possible_losses(header: Sequence[str]) -> list[int]:
    """The columns whose headings have no other meaning."""
    known = {column_for(meaning, header) for meaning in _MEANINGS}
    for stem in {"", *map(_stem, header)}:
        spread = _spread(header, stem)
        known |= {*spread.deviations, *spread.exposures}
    return [
        k for k, x in enumerate(header) if k not in known and not _NO_LOSSES.fullmatch(folded(x))
    ]


def names_a_view(heading: str) -> bool:
    """Whether a column of losses is headed as one view of a loss, such as gross or a quantile."""
    return bool(_VIEW.search(folded(heading)))


def spread_of(header: Sequence[str], column: int) -> Spread:
    """The columns that are named after a column of losses, as `GrossSD` is after `GrossLoss`."""
    return _spread(header, _stem(header[column]))


def unnamed_spread(header: Sequence[str]) -> Spread:
    """The columns such as `StdDevI` and `ExpValue`, which name no column of losses."""
    return _spread(header, "")


def _stem(heading: str) -> str:
    return re.sub("perspvalue|amount|expected|mean|loss(es)?", "", folded(heading))


@lru_cache(maxsize=1)
def _companions(header: tuple[str, ...]) -> list[tuple[int, str]]:
    """The columns that could describe another, with their headings less the word "loss"."""
    words = re.compile("|".join(words for _, words in _COMPANIONS))
    names = (re.sub("loss(es)?", "", folded(name)) for name in header)
    return [(k, name) for k, name in enumerate(names) if words.search(name)]


def _spread(header: Sequence[str], stem: str) -> Spread:
    found: dict[str, list[int]] = {role: [] for role, _ in _COMPANIONS}
    own, names = re.escape(stem), _companions(tuple(header))
    for role, words in _COMPANIONS:
        pattern = re.compile(f"{own}(?:{words})|(?:{words}){own}")
        found[role] += [k for k, name in names if pattern.fullmatch(name)]
    independent, correlated, deviation = (
        next(iter(found[role]), None) for role in ("independent", "correlated", "deviation")
    )
    return Spread(independent, correlated, deviation, found["exposure"])
