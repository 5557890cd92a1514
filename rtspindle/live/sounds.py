"""Hold a run's sounds, and hand them to its stimulus clients."""

import logging
from base64 import b64encode

from rtspindle.config.protocol import Protocol
from rtspindle.errors import UserError
from rtspindle.wav import Wav, read_sound_file

_PART_BYTES = 1 << 18  # so that no disarm waits behind a long answer


class Sounds:
    """They are read at the start, so a file that changes during the night changes nothing."""

    def __init__(self, protocol: Protocol | None, *, is_resumed: bool) -> None:
        self._contents: dict[str, bytes] = {}
        self._faults: dict[str, str] = {}
        if not protocol:
            return
        durations_s = {protocol.masking.wav: None} | {s.wav: s.duration_s for s in protocol.stimuli}
        for path, duration_s in durations_s.items():
            try:
                if path:
                    self._contents[path] = _checked(path, duration_s)
            except UserError as error:
                if not is_resumed:
                    raise
                fault = f"{error} No sound is played until it is put back, and the run resumed."
                self._faults[path or ""] = fault  # the recording must go on all the same
                logging.getLogger("rtspindle").warning(fault)

    def part(self, wav: str, start: int) -> str:
        """In base64. It is empty at the end."""
        if wav not in self._contents:
            raise UserError(self._faults.get(wav, "The run has no such sound."))
        return b64encode(self._contents[wav][start : start + _PART_BYTES]).decode()


def _checked(path: str, duration_s: float | None) -> bytes:
    content = read_sound_file(path)
    if duration_s not in (None, Wav.parse(content, path).duration_s):
        raise UserError(f"{path} has changed in length since the settings were read.")
    return content
