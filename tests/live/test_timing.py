import numpy as np
import pytest

from rtspindle import load_config
from rtspindle.live.timing import PaceWatch, TimingWatch
from rtspindle.streams.timeline import Timeline
from tests.links import Link


def notes_on(link, **settings):
    config = load_config(protocol="spindle", settings=settings)
    timeline, watch, received, notes = (
        Timeline(link.rate_hz),
        TimingWatch(link.rate_hz, config),
        0,
        [],
    )
    for index, stamps_s, arrival_s in link.pulls(20):
        timeline.observe(stamps_s, arrival_s, 0.0)
        received += len(index)
        notes += watch.observe(timeline, received, arrival_s)
    return notes


def test_a_sound_stream_brings_no_note():
    assert notes_on(Link(block_s=0.04, jitter_s=0.015, ppm=500)) == []


@pytest.mark.parametrize(
    ("link", "words"),
    [
        (Link(block_s=0.2), "blocks come every 200 ms"),
        (Link(rate_hz=256, ppm=1e6 * (250 / 256 - 1)), "declares 256 Hz, but runs at 250.0 Hz"),
        (Link(stamps="count", offset_s=0.08), "assumed to be hardware.delay_s (0 ms)."),
        (Link(stamps="count", offset_s=-0.08), "If the stamps are true after all, it is 80 ms."),
        (Link(stamps="count", scale=1000), "not in seconds"),
        (Link(offset_s=1.7e9), "not on its LSL clock"),
        (Link(offset_s=-0.05), "at least 50 ms old"),
        (Link(jumps=((9, -15),)), "had jumped"),
    ],
)
def test_what_is_wrong_or_assumed_is_said_once(link, words):
    (note,) = notes_on(link)
    assert words in note


def test_a_set_lead_that_is_shorter_than_a_block_is_named():
    (note,) = notes_on(Link(block_s=0.04), **{"hardware.lead_s": 0.02})
    assert "hardware.lead_s (20 ms) is less than a block (40 ms)" in note


@pytest.mark.parametrize(("pace", "wrong_rate_hz"), [(1, None), (0.98, None), (2, 400), (0.5, 100)])
def test_a_rate_that_is_far_off_is_measured(pace, wrong_rate_hz):
    watch = PaceWatch(200)
    for time_s in np.arange(0, 20, 0.25):
        watch.observe(time_s, round(200 * pace * time_s))
    assert watch.wrong_rate_hz == wrong_rate_hz
