"""`detect` on an EDF of 64 channels at 500 Hz, beside YASA. Needs the `bench` group.

    python -m bench.offline_speed [MINUTES] [SHORT_MINUTES]

Each is a whole process, from its start to its tables on disk. YASA reads the file through MNE and
finds spindles and slow waves, with its defaults. Both get MINUTES of simulated NREM, and the target
is set for 60. Then `detect` gets SHORT_MINUTES, and ten times that. The files repeat two minutes of
signal, take 3.8 MB a minute, and go in the temporary folder.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.processes import cost_of, shifted_copies, write_night
from bench.shared import at_least, at_most, sleep
from rtspindle.engine import compile_engine

CHANNELS, RATE_HZ, REPEATED_S = 64, 500, 120
OVER_YASA, LONGER_TIME, LONGER_MEMORY = 15, 11, 1.2
YASA = """
import sys, mne, yasa
raw = mne.io.read_raw_edf(sys.argv[1], preload=True, verbose="error")
for detect in (yasa.spindles_detect, yasa.sw_detect):
    if (found := detect(raw, verbose="error")) is not None:
        found.summary().to_csv(f"{sys.argv[1]}.{detect.__name__}.csv")
"""


def main(minutes: float = 10, short_minutes: float = 6) -> None:
    compile_engine()
    with TemporaryDirectory() as folder:
        seed, nights, ours = shifted_copies(sleep(REPEATED_S, RATE_HZ), RATE_HZ, CHANNELS), {}, {}
        for length in dict.fromkeys((short_minutes, 10 * short_minutes, minutes)):
            night = nights[length] = write_night(
                Path(folder, f"{length}.edf"), *seed, RATE_HZ, round(60 * length)
            )
            command = "detect", night, "--profile", "scalp-eeg", "--out", night.with_suffix(".run")
            ours[length] = cost_of(f"rtspindle, {length:g} min", "-m", "rtspindle", *command)
        short, long = ours[short_minutes], ours[10 * short_minutes]
        print("ten times the length, time:", at_most(long.seconds / short.seconds, LONGER_TIME))
        print("and memory:", at_most(long.memory_mb / short.memory_mb, LONGER_MEMORY), flush=True)
        theirs = cost_of(f"YASA, {minutes:g} min", "-c", YASA, nights[minutes])
    ratio = theirs.seconds / ours[minutes].seconds
    print(f"YASA / rtspindle at {minutes:g} min:", at_least(ratio, OVER_YASA))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:3]))
