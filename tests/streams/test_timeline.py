import numpy as np
import pytest

from rtspindle.streams.timeline import Timeline

RATE_HZ, BLOCK = 1000, 10
TRUE_S = 500 + np.arange(BLOCK, 60_001, BLOCK) / RATE_HZ  # of each block's last sample
LATER = TRUE_S > 530
JITTER_S = np.random.default_rng(0).exponential(0.004, len(TRUE_S))


def play(stamps_s, arrivals_s):
    timeline = Timeline(RATE_HZ, gap_s=0.05)
    gaps = [
        timeline.observe(BLOCK, stamp, arrival)
        for stamp, arrival in zip(stamps_s, arrivals_s, strict=True)
    ]
    return timeline, [gap for gap in gaps if gap]


def last_time_s(timeline):
    return timeline.time_s(timeline.samples - 1)


@pytest.mark.parametrize("lost_s", [0.08, 1, 3600])
def test_lost_samples_are_one_gap_of_their_length(lost_s):
    stamps_s = TRUE_S + JITTER_S + lost_s * LATER
    timeline, gaps = play(stamps_s, stamps_s + 0.001)
    assert gaps == [pytest.approx(lost_s * RATE_HZ, abs=2)]
    assert last_time_s(timeline) == pytest.approx(TRUE_S[-1] + lost_s, abs=0.002)


@pytest.mark.parametrize("burst_s", [0.035, 0.3, 2])
def test_stamps_that_come_in_bursts_are_no_gap(burst_s):
    stamps_s = np.ceil(TRUE_S / burst_s) * burst_s + 1e-5 * (TRUE_S % burst_s)
    assert play(stamps_s, stamps_s + 0.001)[1] == []


def test_a_stall_that_is_caught_up_is_no_gap():
    stamps_s = np.maximum(TRUE_S, np.where(LATER, 535 + (TRUE_S - 530) / 4, 0))
    assert play(stamps_s, stamps_s + 0.001)[1] == []


@pytest.mark.parametrize("drift", [-1e-3, 2.2e-5, 5e-3])
def test_a_drifting_amplifier_gives_no_gap_and_right_times(drift):
    true_s = 500 + (TRUE_S - 500) * (1 + drift)
    timeline, gaps = play(true_s + JITTER_S, true_s + JITTER_S + 0.001)
    assert gaps == []
    assert last_time_s(timeline) == pytest.approx(true_s[-1], abs=0.001 + 4 * abs(drift))


@pytest.mark.parametrize("jump_s", [-15, -0.3, 0.3, 15])
def test_a_jump_of_the_stamps_alone_is_flagged_and_keeps_the_times(jump_s):
    timeline, gaps = play(TRUE_S + jump_s * LATER, TRUE_S + JITTER_S)
    assert (gaps, timeline.clock_jumps) == ([], 1)
    assert last_time_s(timeline) == pytest.approx(TRUE_S[-1], abs=0.005)


def test_stamps_from_another_clock_give_way_to_arrival_times():
    timeline, gaps = play(TRUE_S + 1.7e9, TRUE_S + JITTER_S)
    assert (gaps, timeline.stamps_trusted) == ([], False)
    assert last_time_s(timeline) == pytest.approx(TRUE_S[-1], abs=0.005)


def test_stamps_that_stand_still_can_be_given_up():
    timeline = Timeline(RATE_HZ, gap_s=0.05)
    for true_s, later in zip(TRUE_S, LATER, strict=True):
        if later and not timeline.by_arrival:
            timeline.go_by_arrival()
        assert timeline.observe(BLOCK, 500, true_s) == 0
    assert last_time_s(timeline) == pytest.approx(TRUE_S[-1])


def test_a_backlog_does_not_pass_for_another_clock():
    timeline, gaps = play(TRUE_S, TRUE_S + 5 * LATER)
    assert (gaps, timeline.stamps_trusted) == ([], True)
    assert last_time_s(timeline) == pytest.approx(TRUE_S[-1])
