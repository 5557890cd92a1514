"""Sound on a stream that is kept open, each pulse placed at its sample by the device's clock."""

import logging
import threading
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtspindle.errors import UserError
from rtspindle.stimulators.output import Output, Pulse, now_s

_RAMP_S = 0.005
_NOTICE_S = 0.01
_NOISE_S = 10
_AUDIBLE_HZ = (20, 16000)
_DEVICE_PATIENCE_S = 1.0


@dataclass
class _Sound:
    """Times are those at which it is to leave the device."""

    samples: NDArray[np.float32]
    due_s: float
    expires_s: float
    played: int = 0
    started_s: float | None = None
    settled: threading.Event = field(default_factory=threading.Event)


class Mixer:
    """Fills the device's buffers. When a sound starts, it takes the place of any that plays."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._playing: _Sound | None = None
        self.next: _Sound | None = None

    def schedule(self, samples: NDArray[np.float32], due_s: float, expires_s: float) -> _Sound:
        self.next = _Sound(samples, due_s, expires_s)
        return self.next

    def fill(self, buffer: NDArray[np.float32], leaves_s: float) -> None:
        """`leaves_s` is when the buffer's first frame will leave the device."""
        self._play(buffer)
        sound = self.next
        if not sound or sound.settled.is_set():
            return
        start = max(round((sound.due_s - leaves_s) * self._rate_hz), 0)
        if start < len(buffer):
            if leaves_s <= sound.expires_s:
                sound.started_s, self._playing = leaves_s + start / self._rate_hz, sound
                self._play(buffer[start:])
            sound.settled.set()

    def _play(self, buffer: NDArray[np.float32]) -> None:
        buffer.fill(0)
        if sound := self._playing:
            part = sound.samples[sound.played : sound.played + len(buffer)]
            buffer[: len(part)] = part
            sound.played += len(part)


class SoundOutput(Output):
    """Pink noise or a WAV file, at the pulse's level and for no longer than its duration.

    A pulse leaves the device `latency_s` after it is due. That is part of the output's delay.
    """

    def __init__(
        self, wav: str | PathLike[str] | None = None, *, device: str | int | None = None
    ) -> None:
        try:
            import sounddevice
        except OSError:
            raise UserError(
                "Sound needs the PortAudio library. On Debian: apt install libportaudio2"
            ) from None
        self._recorded: NDArray[np.float32] | None
        self._recorded, rate_hz = _read_wav(wav) if wav else (None, None)
        try:
            info = sounddevice.query_devices(device, "output")
            self._rate_hz = rate_hz or info["default_samplerate"]
            self._mixer, self._noise = Mixer(self._rate_hz), pink_noise(self._rate_hz)
            channels = min(2, info["max_output_channels"])
            self._stream = sounddevice.OutputStream(
                self._rate_hz,
                device=device,
                channels=channels,
                dtype="float32",
                latency="low",
                callback=self._fill,
            )
            self.latency_s = float(self._stream.latency)
            self._stream.start()
        except (sounddevice.PortAudioError, ValueError) as error:
            raise UserError(
                f"Cannot open the sound device: {error}. To list them: python -m sounddevice"
            ) from None
        self.notice_s, self._warned = self.latency_s + _NOTICE_S, False
        self.description = (
            f"Sound on {info['name']}. Its latency of {1000 * self.latency_s:.0f} ms belongs in "
            "protocol.output_delay_s."
        )

    def deliver(self, pulse: Pulse, due_s: float, expires_s: float) -> float | None:
        samples = self._cut(pulse["duration"], may_warn=not pulse.get("blinded"))
        scaled = (samples * min(max(pulse["level"], 0), 1)).astype(np.float32)
        sound = self._mixer.schedule(scaled, due_s + self.latency_s, expires_s + self.latency_s)
        if not sound.settled.wait(max(expires_s - now_s(), 0) + _DEVICE_PATIENCE_S):
            self._mixer.next = None
            raise OSError("the sound device has stopped")
        return None if sound.started_s is None else sound.started_s - self.latency_s

    def close(self) -> None:
        self._stream.abort()
        self._stream.close()

    def _cut(self, duration_s: float, *, may_warn: bool) -> NDArray[np.float32]:
        """Blanking and refractory periods go by the pulse's duration, so nothing may outlast it."""
        count, recorded = max(round(duration_s * self._rate_hz), 1), self._recorded
        if recorded is not None and len(recorded) <= count:
            return recorded
        if recorded is not None and may_warn and not self._warned:
            self._warned = True
            logging.getLogger("rtspindle").warning(
                "The WAV file is cut to protocol.train.duration_s."
            )
        samples = (self._noise[:, None] if recorded is None else recorded)[:count]
        from_edge = np.minimum(np.arange(len(samples)), np.arange(len(samples))[::-1])[:, None] + 1
        return np.asarray(
            samples * np.minimum(from_edge / (_RAMP_S * self._rate_hz), 1), np.float32
        )

    def _fill(self, buffer: NDArray[np.float32], frames: int, times: Any, status: Any) -> None:
        ahead_s = times.outputBufferDacTime - times.currentTime
        self._mixer.fill(
            buffer, now_s() + (ahead_s if 0 < ahead_s < 2 else self.latency_s)
        )  # some drivers do not say


def pink_noise(rate_hz: float) -> NDArray[np.float32]:
    """The same every time, with its peak at full scale."""
    count = round(_NOISE_S * rate_hz)
    hz = np.fft.rfftfreq(count, 1 / rate_hz)
    gain = ((hz >= _AUDIBLE_HZ[0]) & (hz <= _AUDIBLE_HZ[1])) / np.sqrt(np.maximum(hz, 1))
    noise = np.fft.irfft(
        gain * np.exp(2j * np.pi * np.random.default_rng(0).random(len(hz))), count
    )
    return np.asarray(noise / np.abs(noise).max(), np.float32)


def _read_wav(path: str | PathLike[str]) -> tuple[NDArray[np.float32], float]:
    """Mixed down to one channel."""
    from scipy.io import wavfile

    try:
        rate_hz, samples = wavfile.read(path)
    except (OSError, ValueError, EOFError) as error:
        raise UserError(f"Cannot read {path} as a WAV file: {error}") from None
    if not samples.size or not np.isfinite(samples).all():
        raise UserError(f"{path} holds no sound.")
    full_scale = 1 if samples.dtype.kind == "f" else 2 ** (8 * samples.itemsize - 1)
    values = samples.reshape(len(samples), -1) / full_scale - (samples.dtype.kind == "u")
    return np.clip(values.mean(axis=1, keepdims=True), -1, 1).astype(np.float32), rate_hz
