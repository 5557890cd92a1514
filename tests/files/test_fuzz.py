import subprocess
import sys
from pathlib import Path

import pytest

from rtspindle import Hypnogram, UserError
from rtspindle.files.readers import open_file
from rtspindle.files.xdf_format import MAGIC, Tag, chunk
from tests.helpers import PATIENCE_S

WIDE = b"<info><channel_count>16384</channel_count></info>"


@pytest.mark.parametrize("kind", ["xdf", "text", "headset", "hypnogram", "export", "marks", "udp"])
def test_damage_gives_a_result_or_a_clear_error_in_bounded_memory(kind, tmp_path):
    pytest.importorskip("resource", reason="this system cannot cap memory")
    if not Path("/proc/self/statm").exists():
        pytest.skip("this system does not say how much memory is in use")
    command = [sys.executable, "-m", "tests.files.fuzz", kind, tmp_path]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.returncode == 0, done.stderr
    assert min(map(int, done.stdout.split())) > 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"1," * (1 << 20), "a million characters"),
        (lambda: (b"1.5," * 20000 + b"\n") * 2, "at most 16384 channels"),
        (lambda: MAGIC + chunk(Tag.STREAM_HEADER, bytes(9 << 20), 1), "more than 8 MB"),
        (lambda: MAGIC + chunk(Tag.STREAM_HEADER, WIDE, 1) * 1000, "65536 channels"),
    ],
)
def test_the_limits_are_stated(tmp_path, content, message):
    (path := tmp_path / "a.txt").write_bytes(content())
    with pytest.raises(UserError, match=message):
        open_file(path)


def test_a_signal_given_as_a_hypnogram_is_not_loaded(tmp_path):
    (path := tmp_path / "a.txt").write_bytes(b"1.5\n" * (5 << 20))
    with pytest.raises(UserError, match="over 16 MB"):
        Hypnogram(path).read()
