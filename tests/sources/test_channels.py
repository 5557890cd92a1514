import pytest

from rtspindle import load_config
from rtspindle.sources.channels import ChannelInfo, unused_settings


@pytest.mark.parametrize(
    ("channel", "settings", "unused"),
    [
        (ChannelInfo("Cz"), {}, []),
        (ChannelInfo("Cz"), {"hardware.labels": ["C3"]}, ["hardware.labels"]),
        (ChannelInfo(), {"hardware.labels": ["C3"]}, []),
        (ChannelInfo(), {"hardware.count_uv": 2}, ["hardware.count_uv"]),
        (ChannelInfo(counts=True, count_uv=1), {"hardware.count_uv": 2}, ["hardware.count_uv"]),
        (ChannelInfo(counts=True), {"hardware.count_uv": 2}, []),
        (ChannelInfo(), {"hardware.count_uv": 2, "hardware.unit": "counts"}, []),
    ],
)
def test_only_the_users_own_setting_without_effect_is_noted(channel, settings, unused):
    notes = unused_settings([channel], load_config("synamps2", settings=settings))
    assert [note.split()[0] for note in notes] == unused
