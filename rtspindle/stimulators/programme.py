"""A run's stimuli as an output needs them before the first pulse."""

from base64 import b64decode
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from rtspindle.bus.remote import Remote

if TYPE_CHECKING:
    from rtspindle.config.protocol import Protocol

_ANSWER_S = 2.0


@dataclass(frozen=True)
class Programme:
    """The settings are those of `protocol.stimuli` and `protocol.masking`."""

    stimuli: list[Mapping[str, Any]]
    masking: Mapping[str, Any] | None
    read: Callable[[str], bytes]
    """The content of a `wav`."""

    @classmethod
    def of(cls, protocol: "Protocol") -> Self:
        from rtspindle.wav import read_sound_file

        return cls(**protocol.programme, read=read_sound_file)

    @classmethod
    def fetch(cls, remote: Remote) -> Self:
        """The run hands out the very sounds that it has checked, so no client needs the files."""
        answer = remote.ask("programme", _ANSWER_S)
        return cls(answer["stimuli"], answer["masking"], partial(_download, remote))


def _download(remote: Remote, wav: str) -> bytes:
    content = bytearray()
    while part := remote.ask("sound", _ANSWER_S, wav=wav, start=len(content))["base64"]:
        content += b64decode(part)
    return bytes(content)
