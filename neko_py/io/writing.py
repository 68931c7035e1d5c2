"""Write one file from all ranks, so that it appears whole or not at all."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from neko_py.errors import NekoError
from neko_py.parallel import Communicator


class OutputFile:
    """A context that fills a hidden file, and gives it its name once all of it is on disk.

    Every operation is collective, and a failure is one NekoError on all ranks.
    """

    def __init__(self, path: str | Path, kind: str, comm: Communicator) -> None:
        self._path, self._name, self._comm = Path(path), f"{kind} {path}", comm
        self._partial = self._path.parent / f".{self._path.name}.partial"
        self._descriptor = -1

    def __enter__(self) -> OutputFile:
        # Writing through keeps a network file system from merging whole cached pages over
        # the bytes of the neighbouring rank.
        flags = os.O_WRONLY | (os.O_DSYNC if self._comm.size > 1 else 0)
        try:
            with self._reporting():
                if self._comm.rank == 0:
                    self._partial.unlink(missing_ok=True)
                    self._descriptor = os.open(self._partial, flags | os.O_CREAT | os.O_EXCL, 0o666)
            with self._reporting():
                if self._comm.rank > 0:
                    self._descriptor = os.open(self._partial, flags)
        except BaseException:
            self._discard()
            raise
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None:
                self._publish()
        finally:
            self._discard()

    def write_once(self, pieces: list[tuple[int, bytes]]) -> None:
        """Write rank 0's pieces, each at its offset."""
        with self._reporting():
            for offset, data in pieces if self._comm.rank == 0 else []:
                self._write(offset, memoryview(data))

    def write_table(self, offset: int, rows: np.ndarray, total: int) -> int:
        """Write this rank's share of a table of `total` rows, and return where the table ends."""
        row_size = rows.itemsize * math.prod(rows.shape[1:])
        data = np.ascontiguousarray(rows).reshape(-1).view(np.uint8).data
        with self._reporting():
            self._write(offset + self._comm.share(total).start * row_size, data)
        return offset + total * row_size

    def set_size(self, size: int) -> None:
        """Make the file as long as rank 0 says."""
        with self._reporting():
            if self._comm.rank == 0:
                os.ftruncate(self._descriptor, size)

    def _write(self, offset: int, data: memoryview) -> None:
        done = 0
        while done < len(data):
            done += os.pwrite(self._descriptor, data[done : done + (1 << 30)], offset + done)

    def _publish(self) -> None:
        with self._reporting():
            os.fsync(self._descriptor)
            self._close()
        with self._reporting():
            if self._comm.rank == 0:
                os.replace(self._partial, self._path)
                _sync_folder(self._path.parent)

    def _close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def _discard(self) -> None:
        with suppress(OSError):
            self._close()
        if self._comm.rank == 0:
            with suppress(OSError):
                self._partial.unlink()

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        with self._comm.agree():
            try:
                yield
            except OSError as error:
                raise NekoError(
                    f"{self._name}: cannot write: {error.strerror or error}. Check that the "
                    "folder is writable from every rank and has room. Earlier files are unharmed."
                ) from None


def _sync_folder(folder: Path) -> None:
    """Make a new name outlast a power cut, on the file systems that offer this."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
