"""A file that only grows, and only by whole writes."""

import os
from pathlib import Path


class AppendFile:
    """If the disk refuses a flush, the file stays as it was and the bytes wait for the next one."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._size = 0
        self.pending = bytearray()

    def write(self, content: bytes | str) -> None:
        self.pending += content.encode(errors="replace") if isinstance(content, str) else content

    def flush(self) -> None:
        written = 0
        try:
            while written < len(self.pending):
                written += self._file.write(self.pending[written:])
        except OSError:
            self._file.truncate(self._size)
            self._file.seek(self._size)
            raise
        self._size += written
        self.pending.clear()

    def sync(self) -> None:
        """Make what was flushed outlast a power cut."""
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
