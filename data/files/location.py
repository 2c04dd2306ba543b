"""Where an archive lies, on a disk or in S3-compatible storage, and its objects as plain bytes."""

import asyncio
import os
import re
import secrets
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from ...models.errors import InputError
from .bucket_store import bucket_store
from .disk_store import DiskStore, may_pass

_AT_ONCE = 32
_S3 = re.compile(r"s3://[A-Za-z0-9][\w.-]*(/[^?#\x00-\x1f]*)?")


@dataclass(frozen=True)
class Location:
    """An archive's address. It holds no credential: each process has those in its environment."""

    address: str  # as the user gave it
    path: Path | None  # absolute, if it is on a disk

    @staticmethod
    def of(given: str | os.PathLike[str]) -> "Location":
        """The location of a path, or of s3://BUCKET/PREFIX."""
        address = os.fspath(given)
        if _S3.fullmatch(address) and "/" in address[5:].strip("/"):
            return Location(address.rstrip("/"), None)
        if re.match(r"[A-Za-z][A-Za-z0-9+]+:/", address):
            raise InputError(  # it does not repeat the address, which may hold a key
                "an archive is a path or s3://BUCKET/PREFIX, given as text. Put keys and the "
                "endpoint in AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT."
            )
        return Location(address, Path(address).expanduser().resolve())

    @staticmethod
    def fresh() -> "Location":
        """A new name under ./riskalloc-runs/."""
        name = f"{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(3)}.zarr"
        return Location.of(Path("riskalloc-runs") / name)

    def __str__(self) -> str:
        return self.address

    def __truediv__(self, folder: str) -> "Location":
        return Location(f"{self.address.rstrip('/')}/{folder}", self.path and self.path / folder)

    @property
    def parent(self) -> "Location":
        """The folder that holds this location."""
        address = self.address.rstrip("/").rpartition("/")[0]
        if self.path is None:
            return Location(address, None)
        same = address and Path(address).expanduser().resolve() == self.path.parent
        return Location(address if same else str(self.path.parent), self.path.parent)

    @property
    def target(self) -> Store:
        """The store that Zarr opens."""
        return DiskStore(self.path) if self.path else bucket_store(self.address)

    def is_vacant(self) -> bool:
        """Whether nothing is there, but perhaps the remains of a first write that was cut short."""
        if self.path is None:
            return sync(_first(self.target)) is None
        if not self.path.is_dir():
            return not self.path.exists()
        return all(
            re.fullmatch(r"zarr\.\w{32}\.partial", path.name) for path in self.path.iterdir()
        )

    def listing(self, prefix: str = "") -> list[str]:
        """The keys of all the objects under a folder."""
        if self.path is not None:
            start, keys = len(str(self.path)) + 1, []
            for folder, _, names in os.walk(self.path / prefix):
                inner = folder[start:].replace(os.sep, "/")
                keys += [f"{inner}/{name}" if inner else name for name in names]
            return keys
        return sync(_collect(self.target.list_prefix, prefix))

    def size(self, prefix: str) -> int:
        """The bytes of all the objects under a folder."""
        return sync(self.target.getsize_prefix(prefix and f"{prefix}/"))

    def folders(self, prefix: str) -> list[str]:
        """The names of the folders directly under a folder."""
        if self.path is not None:
            return next(os.walk(self.path / prefix), ("", []))[1]
        return [x for x in sync(_collect(self.target.list_dir, prefix)) if x != "zarr.json"]

    def get(self, keys: Sequence[str]) -> list[bytes | None]:
        """The contents of the objects with these keys, and None for one that is not there."""
        if self.path is not None:
            try:
                return [_read(self.path / key) for key in keys]
            except OSError as error:  # the store is slower, but it waits for the disk
                if not may_pass(error):
                    raise

        store, prototype = self.target, default_buffer_prototype()
        values = _all(store.get(key, prototype) for key in keys)
        return [None if value is None else value.to_bytes() for value in values]

    def put(self, key: str, content: bytes, *, only_new: bool = False) -> None:
        """Write an object whole or not at all. With `only_new`, the first writer wins."""
        self.put_all({key: content}, only_new=only_new)

    def put_all(self, contents: Mapping[str, bytes], *, only_new: bool = False) -> None:
        """Write several objects as `put` does, in any order."""
        store, buffer = self.target, default_buffer_prototype().buffer
        put = store.set_if_not_exists if only_new else store.set
        _all(put(key, buffer.from_bytes(content)) for key, content in contents.items())

    def delete(self, key: str) -> None:
        """Remove an object."""
        sync(self.target.delete(key))

    def delete_folder(self, prefix: str) -> None:
        """Remove all the objects under a folder."""
        sync(self.target.delete_dir(prefix))

    @contextmanager
    def errors_named(self) -> Iterator[None]:
        """Turn a failure of the storage into one `OSError` that says how to go on."""
        try:
            yield
        except Exception as error:
            remote = self.path is None and type(error).__module__.startswith("obstore")
            own = isinstance(error, OSError) and (self.path is None or error.errno is not None)
            if not (remote or own):
                raise
            cause = getattr(error, "strerror", None) or str(error).split("\n")[0]
            raise OSError(
                f"{self}: reading or writing the archive failed: {cause}. What was finished is "
                "kept: put that right, and run the same command again."
            ) from None


def _all(requests: Iterable[Awaitable[Any]]) -> list[Any]:
    """Make the requests side by side. None is still under way when one's error is raised."""

    async def together(some: list[Awaitable[Any]]) -> list[Any]:
        return await asyncio.gather(*some, return_exceptions=True)

    requests, answers = iter(requests), []
    while some := list(islice(requests, _AT_ONCE)):
        answers += sync(together(some))
        for error in (x for x in answers[-len(some) :] if isinstance(x, BaseException)):
            raise error
    return answers


async def _collect(listing: Callable[[str], AsyncIterator[str]], prefix: str) -> list[str]:
    """The keys of a listing, which a bucket can begin only within the event loop."""
    return [key async for key in listing(prefix)]


async def _first(store: Store) -> str | None:
    async for key in store.list_prefix(""):
        return key
    return None


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
