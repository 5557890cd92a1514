"""An LSL stream's description. The inlet and XDF files hold the same XML."""

import math
import re
from dataclasses import dataclass
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from rtspindle.errors import UserError
from rtspindle.sources.channels import ChannelInfo
from rtspindle.text import number

MAX_STREAM_CHANNELS = 16384

_FORMATS = {
    "float32": "<f4",
    "double64": "<f8",
    "int8": "i1",
    "int16": "<i2",
    "int32": "<i4",
    "int64": "<i8",
}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass(frozen=True)
class StreamHeader:
    xml: str
    name: str
    type: str
    host: str
    source_id: str
    uid: str
    rate_hz: float
    dtype: np.dtype[np.generic] | None
    """None for a stream of text."""
    channels: tuple[ChannelInfo, ...]
    replay_speed: float | None
    """Set by `replay`, whose stamps are exact signal time however fast it plays."""
    replay_samples: int | None
    counts_stamps: bool
    """Set by a bridge of ours whose stamps follow the amplifier's count."""
    skipped: int
    """For a run's commands: how many of its samples are in an earlier file."""

    @property
    def is_signal(self) -> bool:
        return self.dtype is not None and self.rate_hz > 0


def parse_header(xml: str, source: str) -> StreamHeader:
    xml = _NOT_IN_XML.sub(" ", xml)
    try:
        root = ElementTree.fromstring(xml)
    except (ParseError, DefusedXmlException) as error:
        raise UserError(f"{source} has a stream description that is not XML: {error}.") from None
    count, rate_hz = _positive(root, "channel_count"), _positive(root, "nominal_srate")
    if not count or not 1 <= count <= MAX_STREAM_CHANNELS:
        raise UserError(f"{source} has a stream that has not 1 to {MAX_STREAM_CHANNELS} channels.")
    code = _FORMATS.get(_field(root, "channel_format"))
    dtype = np.dtype(code) if code else None
    counts = dtype is not None and dtype.kind == "i"
    count_uv = _positive(root, "desc/settings/Resolusion")  # so spelled by Neuroscan's bridge
    described = root.findall("desc/channels/channel")[: int(count)]
    described += [Element("channel")] * (int(count) - len(described))
    replay_samples = _positive(root, "desc/rtspindle/samples")
    return StreamHeader(
        xml=xml,
        name=_field(root, "name"),
        type=_field(root, "type"),
        host=_field(root, "hostname"),
        source_id=_field(root, "source_id"),
        uid=_field(root, "uid"),
        rate_hz=rate_hz or 0.0,
        dtype=dtype,
        channels=tuple(
            ChannelInfo(
                _field(each, "label"),
                _field(each, "unit"),
                rate_hz,
                counts,
                count_uv,
                _field(each, "type"),
            )
            for each in described
        ),
        replay_speed=_positive(root, "desc/rtspindle/speed"),
        replay_samples=int(replay_samples) if replay_samples else None,
        counts_stamps=_field(root, "desc/rtspindle/stamps") == "counted",
        skipped=int(_positive(root, "desc/skipped") or 0),
    )


def _field(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _positive(element: Element, path: str) -> float | None:
    value = number(_field(element, path))
    return value if value is not None and 0 < value < math.inf else None
