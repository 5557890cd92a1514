import errno
import io
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from hypothesis import given
from hypothesis import strategies as st

from rtspindle.runs.append import AppendFile


class SmallDisk(io.FileIO):
    room = 0

    def write(self, content):
        if not (fits := content[: max(self.room - self.tell(), 0)]):
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(fits)


@given(st.lists(st.tuples(st.binary(min_size=1, max_size=20), st.integers(0, 25)), max_size=20))
def test_as_many_whole_writes_as_fit_reach_the_disk_and_the_rest_wait(steps):
    with TemporaryDirectory() as folder, closing(AppendFile(Path(folder, "a"))) as file:
        file._file.close()
        file._file = disk = SmallDisk(file.path, "r+")
        wholes = [b""]
        for content, freed in steps:
            wholes.append(wholes[-1] + content)
            file.write(content)
            disk.room += freed
            with suppress(OSError):
                file.flush()
            assert file.path.read_bytes() == max(
                (w for w in wholes if len(w) <= disk.room), key=len
            )
            assert file.path.read_bytes() + file.pending == wholes[-1]
