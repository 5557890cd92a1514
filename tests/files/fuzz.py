"""Feed a parser damaged input under a memory cap: python -m tests.files.fuzz KIND FOLDER

It prints how many inputs were read and how many refused. Any other outcome is a traceback.
"""

import random
import resource
import struct
import sys
import warnings
from pathlib import Path

import numpy as np

from rtspindle import Hypnogram, UserError, load_config
from rtspindle.files.readers import open_file
from rtspindle.files.scoring.marks import read_marks
from rtspindle.offline.signal import Signal
from rtspindle.streams.pinnacle import PacketClock, PacketError, parse_packet
from tests.files.test_exports import START, WITH_CLOCKS, WITHOUT
from tests.helpers import write_xdf

ROUNDS = 600
HEADROOM_BYTES = 1 << 29
SPLINTERS = [
    *(b"", b"\0", b"\n", b"\r", b'"', b",", b";", b"\t", b" ", b"#", b"-", b"(", b"nan", b"inf"),
    *(b"1e308", b"1e-320", b"9" * 30, b"\xff" * 8, b"\x08" + b"\x7f" * 8, b"time", b"stage"),
]
CONFIG, CLOCK = load_config(), PacketClock(400)


def damaged(content, generator):
    content = bytearray(content)
    for _ in range(generator.randint(1, 5)):
        at = generator.randrange(min(len(content), generator.choice([40, 300, 1 << 20])) + 1)
        new = generator.choice([*SPLINTERS, generator.randbytes(2), content[:at][-30:]])
        new *= 2000 if generator.random() < 0.01 else 1
        content[at : at + generator.choice([0, 1, len(new), len(new)])] = new
    return bytes(content[: generator.randrange(400)] if generator.random() < 0.1 else content)


def read_signal(path):
    recording = open_file(path)
    list(Signal(recording, CONFIG, None if recording.channels[0].rate_hz else 100).pieces())


def read_packet(path):
    stamp_s = CLOCK.stamp_s(parse_packet(path.read_bytes()), 1.0)
    assert stamp_s is None or np.isfinite(stamp_s)


def cases(folder):
    xdf = write_xdf(folder / "a.xdf", np.ones((60, 2), np.float32), np.arange(60) / 200, 20)
    timed = "time,C3 (mV),note\n" + "".join(f"{n / 100},{n % 7}.5,a\n" for n in range(30))
    stages = [b"epoch,onset,stage\n1,0,W\n2,30,N2\n3,60,N3\n", b"[night]\nW\nN2\n\nN2\nR\n"]
    exports = [text.encode() for text in (WITH_CLOCKS | WITHOUT).values()]
    exports += [b"brain_state\n2\n3\n3\n"]
    rows = (f"2024-02-01 23:00:00.{n:02},{n}.5{',/muse/blink' * (n == 9)}\n" for n in range(40))
    headset = "TimeStamp,RAW_TP9,Elements\n" + "".join(rows).replace("9.5,/", ",/")
    packets = [struct.pack("<Q3f", 10**18, 1, 2, 3), struct.pack("<QH", 10**18, 4) + bytes(48)]
    return {
        "xdf": (read_signal, [xdf.read_bytes()]),
        "text": (read_signal, [timed.encode(), timed.encode("utf-16"), b"1,5 2,5\n" * 20]),
        "hypnogram": (lambda path: Hypnogram(path).read(), stages),
        "export": (lambda path: Hypnogram(path).read(START), exports),
        "headset": (read_signal, [headset.encode()]),
        "marks": (read_marks, [b"onset;end;channel\n1,5;2;C3\n4;5;C4\n", b"1.5 1\n4 1\n" * 4]),
        "udp": (read_packet, packets),
    }


def parse_once(parse, seeds, path):
    """Undamaged, each must be read. That also loads whatever it needs, before memory is capped."""
    for seed in seeds:
        path.write_bytes(seed)
        parse(path)


def main(kind, folder):
    (parse, seeds), path, generator = cases(folder)[kind], folder / "input", random.Random(0)
    parse_once(parse, seeds, path)
    used_bytes = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used_bytes + HEADROOM_BYTES,) * 2)
    warnings.simplefilter("error")
    refused = 0
    for _ in range(ROUNDS):
        path.write_bytes(damaged(generator.choice(seeds), generator))
        try:
            parse(path)
        except (UserError, PacketError):
            refused += 1
    print(ROUNDS - refused, refused)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
