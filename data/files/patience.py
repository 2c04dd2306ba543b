"""How long a store that fails is tried again."""

from collections.abc import Callable
from typing import Any

PATIENCE_SECONDS, LONGEST_PAUSE = 120.0, 5.0


async def patiently(
    may_pass: Callable[[BaseException], bool], call: Any, *arguments: Any, **keywords: Any
) -> Any:
    """Await the call, and again after each error that may pass."""
    import tenacity

    retrying = tenacity.AsyncRetrying(
        retry=tenacity.retry_if_exception(may_pass),
        wait=tenacity.wait_exponential(0.1, max=LONGEST_PAUSE),
        stop=tenacity.stop_after_delay(PATIENCE_SECONDS),
        reraise=True,
    )
    return await retrying(call, *arguments, **keywords)
