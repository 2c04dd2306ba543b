"""Zarr's store for an S3 bucket, which outlasts the faults that obstore gives up on."""

import re
from datetime import timedelta
from functools import lru_cache
from typing import Any

from zarr.storage import ObjectStore

from ...models.errors import InputError
from .patience import LONGEST_PAUSE, PATIENCE_SECONDS, patiently

_SILENT_SECONDS = 45  # after which a request is made again, however long it has been progressing
_PASSING = re.compile(
    r"RequestTimeout|error sending request|timed out|connection (reset|closed)|response body"
)


class BucketStore(ObjectStore):
    """obstore retries no write that might be made twice. All of an archive's safely can be."""

    async def get(self, *arguments: Any, **keywords: Any) -> Any:
        return await patiently(_may_pass, super().get, *arguments, **keywords)

    async def set(self, key: str, value: Any) -> None:
        await patiently(_may_pass, super().set, key, value)

    async def delete(self, key: str) -> None:
        await patiently(_may_pass, super().delete, key)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        await patiently(_may_pass, self._create, key, value)

    async def _create(self, key: str, value: Any) -> None:
        """obstore takes a conflict, after which nothing may be there, for an object that is."""
        from obstore.exceptions import AlreadyExistsError

        try:
            await self.store.put_async(key, value.as_buffer_like(), mode="create")
        except AlreadyExistsError as error:
            if "412 Precondition" not in str(error) and not await self.exists(key):
                raise ConnectionError(f"a conflict kept {key} from being written") from None


@lru_cache(maxsize=8)
def bucket_store(address: str) -> BucketStore:
    """The store at s3://BUCKET/PREFIX."""
    try:
        from obstore.store import S3Store
    except ImportError:
        raise InputError("S3 storage needs the extra `s3`: pip install obstore") from None
    bucket, _, prefix = address.removeprefix("s3://").partition("/")
    # It stops at whichever limit comes first, so the count must not be the one.
    retries: Any = {"max_retries": 10_000, "retry_timeout": timedelta(seconds=PATIENCE_SECONDS)}
    retries["backoff"] = {
        "init_backoff": timedelta(seconds=0.1),
        "max_backoff": timedelta(seconds=LONGEST_PAUSE),
        "base": 3,
    }
    # As `client_options`, these would displace all that the environment sets.
    waits: Any = {"timeout": "1day", "read_timeout": f"{_SILENT_SECONDS}s"}
    return BucketStore(S3Store(bucket, prefix=prefix, retry_config=retries, config=waits))


def _may_pass(error: BaseException) -> bool:
    if not type(error).__module__.startswith("obstore"):
        return isinstance(error, ConnectionError)
    return bool(_PASSING.search(str(error).partition("Debug source")[0]))
