"""What a source's declared types and units say of which channels are brain."""

import re
from collections.abc import Mapping

from rtspindle.config import Config
from rtspindle.config.signal import ChannelType
from rtspindle.sources.channels import ChannelInfo, uv_per

_BRAIN = re.compile(r"[is]?eeg|ecog|lfp|dbs|exg|csd")
_SAYS_NOTHING = re.compile(r"|signal|data|channel|electrode|unknown|unspecified|none|n/?a")
# Any spelling of a voltage, however garbled, has a v. Counts are a voltage of unknown size.
_MAY_BE_VOLTS = re.compile(r".*v.*|-?\d*|\?*|none|n/?a|unknown|a\.?u\.?|raw|counts?|adc|lsb|bits?")


def with_declared_types(config: Config, channels: Mapping[str, ChannelInfo]) -> Config:
    """Complete `montage.types` from a source's channels, by name. The user's own entries stay.

    So a run's stored settings say which channels it used, without its source at hand.
    """
    if not config.montage.find_types:
        return config
    has_volts = any(uv_per(channel.unit) for channel in channels.values())
    declared = {name: _type_of(channel, has_volts) for name, channel in channels.items()}
    if not {None, "unknown"} & set(declared.values()):  # then its types are not about signals
        declared = {name: "unknown" if kind == "other" else kind for name, kind in declared.items()}
    types = {name: kind for name, kind in declared.items() if kind} | config.montage.types
    return config.model_copy(update={"montage": config.montage.model_copy(update={"types": types})})


def _type_of(channel: ChannelInfo, has_volts: bool) -> ChannelType | None:
    """None for a voltage, whose label decides: some bridges declare every channel as EEG."""
    kind, unit = channel.type.strip().casefold(), channel.unit.strip().casefold()
    if kind == "emg":
        return "emg"
    if kind.endswith("eog"):
        return "eog"
    if not (_BRAIN.fullmatch(kind) or _SAYS_NOTHING.fullmatch(kind)):
        return "other"
    if uv_per(unit):
        return None
    return "other" if has_volts and not _MAY_BE_VOLTS.fullmatch(unit) else "unknown"
