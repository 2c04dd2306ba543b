"""The names of groups in an archive, which stand for their content or for a user's name."""

import hashlib
import json
import re
from typing import Any


def digest(*content: Any) -> str:
    """A hash of JSON data, which is the same in every interpreter."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def group_name(name: str) -> str:
    """The name itself where it is safe as a folder on any disk, and otherwise a stand-in."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_.-]{0,60}", name) and not name.endswith((".", ".json")):
        return name
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', name).strip('_')[:40]}+{digest(name)[:8]}"
