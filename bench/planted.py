"""How often `group` finds a planted response, and one that is not there.

python -m bench.planted [STUDIES]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray

from rtspindle import Arm, Engine, Stimulus, analyse_group, detect, load_config, simulate

SUBJECTS, NIGHT_S, RATE_HZ = 6, 1200, 100
EVOKED_UV, SPINDLE_SHARE = -40, 0.5
SETTINGS = {"protocol.conditions.sham_share": 0.5, "protocol.refractory_s": 5, "hardware.lead_s": 0}

_STEP = 20  # samples, which is less than the time from a pulse to its response


def response(rng: np.random.Generator, size: float) -> NDArray[np.float64]:
    """A trough at 0.6 s, and after some pulses a spindle from 0.9 s on."""
    times_s = np.arange(3 * RATE_HZ) / RATE_HZ
    trough = np.sin(np.pi * np.clip((times_s - 0.35) / 0.5, 0, 1))
    swell = np.sin(np.pi * np.clip((times_s - 0.9) / 1.1, 0, 1))
    spindle = 25 * swell * np.cos(2 * np.pi * (13 * times_s + rng.random()))
    return np.asarray(size * (EVOKED_UV * trough + spindle * (rng.random() < SPINDLE_SHARE)))


def sleep_through(folder: Path, seed: int, *, responds: bool, blinded: bool = False) -> Path:
    """One subject's run, in a closed loop: each response is in the signal that decides the next."""
    rng = np.random.default_rng(seed)
    night = simulate(
        duration_s=NIGHT_S, seed=seed, stages=[("nrem", NIGHT_S)], channels=1, rate_hz=RATE_HZ
    )
    samples, size = night.samples[:, :1].copy(), rng.uniform(0.7, 1.3)
    settings = SETTINGS | {"seed": seed, "subject": f"S{seed}", "protocol.blinded": blinded}
    engine = Engine(load_config(protocol="slow-wave-phase", settings=settings), RATE_HZ, ["Ch1"])
    engine.command(Arm())
    for start in range(0, len(samples), _STEP) if responds else ():
        for message in engine.process(samples[start : start + _STEP]):
            if isinstance(message, Stimulus) and message.status == "active":
                after = samples[round(message.onset * RATE_HZ) :, 0][: 3 * RATE_HZ]
                after += response(rng, size)[: len(after)]
    folder.mkdir(parents=True, exist_ok=True)
    np.save(source := folder / f"S{seed}.npy", samples)
    out = folder / f"S{seed}"
    detect(source, rate_hz=RATE_HZ, protocol="slow-wave-phase", settings=settings, out=out)
    return out


def main(studies: int) -> None:
    for responds in (True, False):
        found = []
        for study in range(studies):
            with TemporaryDirectory() as scratch:
                for subject in range(SUBJECTS):
                    sleep_through(Path(scratch), study * SUBJECTS + subject, responds=responds)
                effects = analyse_group(scratch)["effects"].set_index("measure")
            found.append(effects["p_holm"] < 0.05)
        each = ", ".join(f"{name} {sum(own[name] for own in found)}" for name in found[0].index)
        print(
            f"{'With' if responds else 'Without'} a response, of {studies} studies "
            f"{sum(own.any() for own in found)} find an effect: {each}."
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
