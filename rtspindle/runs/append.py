"""A file that only grows, and only by whole writes."""

import os
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal

from rtspindle.runs.held import patiently

_TAIL_BYTES = 1 << 20
_READ_BYTES = 1 << 20


class AppendFile:
    """A flush puts as many whole writes on the disk as fit. The others wait for the next one.

    With `keep`, it goes on after so many bytes of an existing file. Without, the file must be new.
    """

    def __init__(self, path: Path, keep: int | None = None) -> None:
        mode: Literal["x+b", "a+b"] = "x+b" if keep is None else "a+b"
        self.path, self._file = path, patiently(lambda: path.open(mode, buffering=0))
        self.size = keep or 0
        """How many bytes have been flushed, here or in an earlier place."""
        self.left_behind = 0
        """How much shorter than `size` the present file is."""
        self.pending = bytearray()
        self._ends: list[int] = []  # of the pending writes, counted as `size` is
        self._cut_back()

    @property
    def is_in_place(self) -> bool:
        """False once it is deleted, replaced, moved or unmounted, when writes still succeed."""
        try:
            return os.path.samestat(os.fstat(self._file.fileno()), self.path.stat())
        except OSError:
            return False

    def write(self, content: bytes | str) -> None:
        self.pending += content.encode(errors="replace") if isinstance(content, str) else content
        self._ends.append(self.size + len(self.pending))

    def flush(self) -> None:
        file, written, refusal = self._file, 0, None
        with memoryview(self.pending) as view:  # a copy of a long backlog would hold the GIL
            try:
                while written < len(view):
                    written += file.write(view[written:])
            except OSError as error:
                refusal = error.with_traceback(None)
        if file is not self._file:  # the disk hung, and meanwhile the file was continued elsewhere
            return
        if whole := bisect_right(self._ends, self.size + written):
            del self.pending[: self._ends[whole - 1] - self.size]
            self.size = self._ends[whole - 1]
            del self._ends[:whole]
        if refusal:
            self._cut_back()
            raise refusal

    def sync(self) -> None:
        """Make what was flushed outlast a power cut."""
        os.fsync(self._file.fileno())

    def contents(self) -> Iterator[bytes]:
        """What was flushed, in pieces. A file that has been deleted can still be read here."""
        self._file.seek(0)
        try:
            for start in range(0, length := self.size - self.left_behind, _READ_BYTES):
                yield self._file.read(min(_READ_BYTES, length - start))
        finally:
            self._file.seek(self.size - self.left_behind)

    def continue_in(self, path: Path, *, close_old: bool) -> None:
        """Go on at the end of another file. Closing one whose disk hangs would hang too."""
        old, self._file, self.path = self._file, path.open("a+b", buffering=0), path
        self.left_behind, self.pending = self.size - path.stat().st_size, self.pending.copy()
        if close_old:
            with suppress(OSError):
                old.close()
        else:
            _UNCLOSED.append(old)

    def close(self) -> None:
        with suppress(OSError):  # whether it was saved is for `flush` and `sync` to say
            self._file.close()

    def _cut_back(self) -> None:
        self._file.truncate(self.size - self.left_behind)
        self._file.seek(self.size - self.left_behind)


_UNCLOSED: list[object] = []


def whole_lines(path: Path) -> int:
    """The length of a file, less any last line that was cut off."""
    if not path.exists():
        return 0
    with path.open("rb") as file:
        start = file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        return start + file.read().rfind(b"\n") + 1
