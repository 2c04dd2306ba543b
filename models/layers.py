"""The terms that a layer has, whether it is a position or applies to each claim."""

import math
from typing import Any

from .errors import InputError
from .families import checked_number


def checked_terms(attachment: Any, limit: Any) -> tuple[float, float | None]:
    """A layer's attachment and limit as floats. The limit is its width, or None with no top."""
    attachment = checked_number("attachment", attachment)
    if attachment < 0:
        raise InputError(f"attachment must not be negative, but is {attachment:g}.")
    if limit is None or limit == math.inf:
        return attachment, None
    if (limit := checked_number("limit", limit)) <= 0:
        raise InputError(f"limit must be above 0, not {limit:g}. Leave it out for no limit.")
    return attachment, limit
