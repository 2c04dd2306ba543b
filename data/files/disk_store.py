"""Zarr's store for a folder, on disks that lack hard links or fail for a while."""

import asyncio
import errno
import os
import secrets
import time
from pathlib import Path
from typing import Any

from zarr.storage import LocalStore

from .patience import patiently

_ABANDONED_SECONDS = 30.0  # after which a claim's writer is taken to be dead
_CLAIM = "0" * 32
_PASSING = ("EIO", "ESTALE", "ETIMEDOUT", "EHOSTDOWN", "ENOTCONN", "ECONNRESET", "EAGAIN")


class DiskStore(LocalStore):
    """Zarr writes a new object by a hard link, which SMB shares, FUSE mounts and exFAT lack."""

    async def get(self, *arguments: Any, **keywords: Any) -> Any:
        return await patiently(may_pass, super().get, *arguments, **keywords)

    async def set(self, key: str, value: Any) -> None:
        await patiently(may_pass, super().set, key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        self._check_writable()
        await patiently(may_pass, asyncio.to_thread, _write_new, self.root / key, value.to_bytes())


def may_pass(error: BaseException) -> bool:
    """True if the error is one that a network disk gives while its server is away."""
    return isinstance(error, OSError) and errno.errorcode.get(error.errno or 0) in _PASSING


def _write_new(path: Path, content: bytes) -> None:
    """Write a file whole or not at all. The first of several writers wins."""
    if path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{secrets.token_hex(16)}.partial")
    try:
        partial.write_bytes(content)
        try:
            os.link(partial, path)
        except FileExistsError:
            pass
        except OSError:
            _rename_if_first(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _rename_if_first(partial: Path, path: Path) -> None:
    """A rename would replace another writer's, so only one that has created the claim may do it."""
    claim, start = path.with_suffix(f".{_CLAIM}.partial"), time.monotonic()
    while not path.exists():
        try:
            claim.touch(exist_ok=False)
        except FileExistsError:
            if time.monotonic() - start > _ABANDONED_SECONDS:
                claim.unlink(missing_ok=True)
                start = time.monotonic()
            time.sleep(0.01)
            continue
        try:
            if not path.exists():
                partial.replace(path)
        finally:
            claim.unlink(missing_ok=True)
