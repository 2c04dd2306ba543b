"""Columns of an event table whose labels mark views of the same loss, which must not be summed."""

import re
from collections.abc import Sequence

from ..files.headings import folded

_ALWAYS = re.compile(
    r"(financial|fin|loss)?persp(ective)?(code|id|name|type)?|(loss)?view(ofrisk)?|sampletype"
    r"|catalog(ue)?(type)?(code)?|ep(annual|curve)?type(code)?|epcalc"
)
_IF_REPEATED = re.compile(
    r"(loss|result|value|output)?(type|basis|kind)(code|id|name)?|statistic|metric|measure"
    r"|(anls|analysis|run)(id|sid|name)?|(model)?version|vendor"
)
_PLACES = re.compile(r".*(state|country|region|territory|province).*")
_PERSPECTIVE = re.compile(
    r"(gu|gul|gr|rl|rg|rp|rn|rc|il|ri|cl|nt|groundup|(prelayer)?gross|net(of)?(pre|post)?(cat)?"
    r"|postcatnet|ceded|retained|insured|reinsured|reinsurance|client)(loss)?"
)
# Where the labels are among these, the first is the one that describes simulated years.
_USUAL = (
    ("2", "1"),
    ("sample", "analytical"),
    ("sampled", "analytical"),
    ("stc", "rds", "hist", "his", "eds"),
    ("stochastic", "rds", "historical"),
    ("agg", "occ"),
    ("aggregate", "occurrence"),
    ("aep", "oep"),
)


def marks_views(heading: str, labels: Sequence[str], *, repeated: bool) -> bool:
    """Whether the labels are views. They are `repeated` if one event's line has several of them."""
    name = folded(heading)
    if _ALWAYS.fullmatch(name):
        return True
    perspectives = all(_PERSPECTIVE.fullmatch(folded(label)) for label in labels)
    if perspectives and not _PLACES.fullmatch(name):
        return True
    return bool(_IF_REPEATED.fullmatch(name)) and (repeated or bool(usual_view(heading, labels)))


def may_mark_views(heading: str) -> bool:
    """Whether a column may mark views even though its labels are numbers."""
    return bool(_ALWAYS.fullmatch(folded(heading)) or _IF_REPEATED.fullmatch(folded(heading)))


def usual_view(heading: str, labels: Sequence[str]) -> str | None:
    """The label that is taken without being asked for. No financial perspective is."""
    spelt = {folded(label): label for label in labels}
    numbered_by_oasis = folded(heading) in ("type", "sampletype")
    for first, *others in _USUAL:
        fits = first in spelt and spelt.keys() <= {first, *others}
        if fits and (numbered_by_oasis or not first.isdigit()):
            return spelt[first]
    return None
