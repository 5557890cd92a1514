"""The engine is a function of its configuration, its samples and its commands, and nothing else."""

import os
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspindle import Engine, Gap, load_config, simulate
from rtspindle.config.load import built_in
from rtspindle.detectors.common.outbox import COLLECT_AT
from tests.helpers import engine_for, messages_of, night_as_edf, only, rtspindle

PRESETS = st.sampled_from(sorted(built_in("preset")))
SHORT_WARMUP = {"baseline.warmup_s": 5}


@cache
def rough_night():
    """A minute at 512 Hz on two tiles of channels, with faults of every kind."""
    night = simulate(
        "clinical-seeg", 60, seed=1, stages=[("nrem", 60)], channels=10, artifacts_per_hour=60
    )
    night.samples[15000:15100, 2], night.samples[18000:19000, 9] = np.nan, 7
    night.samples[22000:, 4] += 30000
    return night


@cache
def whole(preset):
    return messages_of(rough_night(), settings=SHORT_WARMUP, preset=preset)


@given(PRESETS, st.lists(st.integers(0, 60 * 512), max_size=30), st.integers(0, 59 * 512))
def test_any_cutting_into_blocks_gives_the_same_messages(preset, cuts, singles_from):
    night = rough_night()
    cuts = sorted(
        [0, *cuts, *cuts[:3], *range(singles_from, singles_from + 512), len(night.samples)]
    )
    engine = engine_for(night, SHORT_WARMUP, preset=preset)
    messages = [
        m for start, stop in pairwise(cuts) for m in engine.process(night.samples[start:stop])
    ]
    assert messages + engine.finish() == whole(preset)
    assert len(only(messages, status="confirmed")) > 20


@given(PRESETS, st.integers(1, 60 * 512 - 1))
def test_cutting_a_recording_short_changes_nothing_decided_before(preset, length):
    night = rough_night()
    engine = engine_for(night, SHORT_WARMUP, preset=preset)
    decided = [
        m for m in whole(preset) if m.sample < length and getattr(m, "reason", None) != "truncated"
    ]
    assert engine.process(night.samples[:length]) == decided
    assert all(event.reason == "truncated" for event in only(engine.finish()))


@given(PRESETS, st.permutations(range(10)), st.integers(1, 10))
def test_a_channels_events_do_not_depend_on_its_neighbours(preset, order, count):
    night = rough_night()
    settings = {**SHORT_WARMUP, "gate.channels": ["A1"], "montage.reference": ["B1"]}

    def events(names):
        messages = messages_of(
            night, settings={**settings, "montage.channels": names}, preset=preset
        )
        return only(messages, channel=names[0])

    names = list(dict.fromkeys([*(night.labels[i] for i in order[:count] if i != 8), "A1"]))
    alone = events(list(dict.fromkeys([names[0], "A1"])))
    assert alone
    assert (
        only(
            messages_of(
                night, settings={**settings, "montage.channels": names[::-1]}, preset=preset
            ),
            channel=names[0],
        )
        == alone
    )


@given(
    st.lists(st.tuples(st.integers(0, 60 * 512), st.integers(0, 5000)), max_size=5),
    st.integers(1, 3000),
)
def test_through_gaps_every_trigger_gets_one_verdict_whatever_the_blocks(gaps, block):
    night, gaps = rough_night(), dict(gaps)

    def run(cuts):
        engine, messages = engine_for(night, SHORT_WARMUP), []
        for start, stop in pairwise(sorted({0, *cuts, *gaps, len(night.samples)})):
            engine.command(Gap(gaps.get(start, 0)))
            messages += engine.process(night.samples[start:stop])
        return messages + engine.finish()

    messages = run([])
    assert run(range(0, len(night.samples), block)) == messages
    assert [m.sample for m in messages] == sorted(m.sample for m in messages)
    verdicts = [event for event in only(messages) if event.status != "trigger"]
    assert len({event.id for event in verdicts}) == len(verdicts)
    triggers = {(event.id, event.decided) for event in only(messages, status="trigger")}
    assert triggers == {
        (event.id, event.trigger) for event in verdicts if event.trigger is not None
    }


def test_more_messages_than_the_outbox_holds_all_arrive():
    night = rough_night()
    crowd = replace(
        night, labels=tuple(map(str, range(800))), samples=np.tile(night.samples[:, :1], 800)
    )
    messages = messages_of(crowd, settings=SHORT_WARMUP)
    assert len(messages) > 1.5 * COLLECT_AT
    assert len(only(messages)) == 800 * len(only(messages, channel="799"))


@pytest.mark.parametrize("block", [np.empty((0, 2)), []])
def test_an_empty_block_says_nothing(block):
    assert Engine(load_config(), 200, ["a", "b"]).process(block) == []


def test_a_generic_processor_writes_the_same_tables(tmp_path):
    path = night_as_edf(
        tmp_path / "night.edf", simulate("clinical-seeg", 120, stages=[("nrem", 120)])
    )
    for name, extra in (("native", {}), ("generic", {"NUMBA_CPU_NAME": "generic"})):
        done = rtspindle(
            "detect",
            path,
            "--profile",
            "clinical-seeg",
            "--out",
            tmp_path / name,
            env=os.environ | extra,
        )
        assert done.returncode == 0, done.stderr
    for table in ("events.tsv", "states.tsv"):
        assert (tmp_path / "native" / table).read_bytes() == (
            tmp_path / "generic" / table
        ).read_bytes()
    assert (tmp_path / "native/events.tsv").read_text().count("confirmed") > 100
