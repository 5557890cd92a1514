"""A file that only grows, and only by whole writes."""

import os
from pathlib import Path

_TAIL_BYTES = 1 << 20


class AppendFile:
    """If the disk refuses a flush, the file stays as it was and the bytes wait for the next one.

    With `keep`, it goes on after so many bytes of an existing file. Without, the file must be new.
    """

    def __init__(self, path: Path, keep: int | None = None) -> None:
        self._file = path.open("xb" if keep is None else "ab", buffering=0)
        self.size = keep or 0
        self.pending = bytearray()
        self._cut_back()

    def write(self, content: bytes | str) -> None:
        self.pending += content.encode(errors="replace") if isinstance(content, str) else content

    def flush(self) -> None:
        written = 0
        try:
            with memoryview(self.pending) as view:  # a copy of a long backlog would hold the GIL
                while written < len(view):
                    written += self._file.write(view[written:])
        except OSError:
            self._cut_back()
            raise
        self.size += written
        self.pending.clear()

    def sync(self) -> None:
        """Make what was flushed outlast a power cut."""
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def _cut_back(self) -> None:
        self._file.truncate(self.size)
        self._file.seek(self.size)


def whole_lines(path: Path) -> int:
    """The length of a file, less any last line that was cut off."""
    if not path.exists():
        return 0
    with path.open("rb") as file:
        start = file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        return start + file.read().rfind(b"\n") + 1
