import json

import pytest

from rtspindle import UserError
from rtspindle.benchmark.figures import missed_budgets, spread, time_pass
from rtspindle.benchmark.measure import largest
from rtspindle.benchmark.processes import Pass
from rtspindle.benchmark.relays import Prober, Usage
from rtspindle.benchmark.trial import cut_excerpt, widen
from rtspindle.offline.detect import prepare
from tests.helpers import night_as_edf, rtspindle


def excerpt_of(night, duration_s=2, **options):
    job = prepare(night.samples, "scalp-eeg", rate_hz=night.rate_hz, labels=night.labels)
    return cut_excerpt(job.signal, job.engine.config, duration_s, **options)


def probed_pass(trial, samples, now_s):
    """As if so many samples had been dealt with at once."""
    heard = []
    Prober(trial, lambda *frames: heard.append((now_s, *frames)), lambda: now_s).passed(
        samples, now_s
    )
    return Pass(0, heard, Usage(0, 0))


def test_bench_times_the_service_and_the_floor_on_the_same_samples(night, tmp_path):
    path, plot = night_as_edf(tmp_path / "night.edf", night), tmp_path / "bench.png"
    size = "--start", 100, "--duration", 3
    impossible = "--set", "budget.pipeline_s=1e-9", "--check"
    result = rtspindle(
        "bench", path, "--profile", "scalp-eeg", *size, *impossible, "--json", "--plot", plot
    )
    assert result.returncode == 1, result.stderr
    figures = json.loads(result.stdout)
    assert "probes" in figures["missed_budgets"]
    for kind in ("messages_s", "probes_s"):
        service, floor = (figures[name][kind]["total"] for name in ("service", "floor"))
        assert service["count"] == floor["count"] > 0
    assert figures["service"]["memory_mb"] > 0
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_stall_counts_against_every_block_that_was_due_during_it(night):
    trial = excerpt_of(night).trial
    timings = time_pass(probed_pass(trial, trial.length, 10), trial)
    assert timings.probes["total"] == pytest.approx(
        [10 - at / trial.rate_hz for at in trial.probed]
    )
    stages = [timings.probes[name] for name in ("block", "transport", "processing", "delivery")]
    assert list(map(sum, zip(*stages, strict=True))) == pytest.approx(timings.probes["total"])


def test_a_block_that_was_never_dealt_with_misses_the_budget(night):
    trial = excerpt_of(night).trial
    first = trial.probed.start + trial.block
    figures = time_pass(probed_pass(trial, first, first / trial.rate_hz), trial).figures
    assert figures["probes_lost"] == len(trial.probed) - 1
    assert figures["within_budget"]["probes"]["within"] == 1
    assert missed_budgets(figures) == ["probes"]


def test_no_percentile_is_given_of_too_few_values():
    figures = spread(range(21))
    assert figures == {"count": 21, "p50": 10, "p95": 19, "p99": None, "max": 20}


@pytest.mark.parametrize("held", [0, 3, 4, 100, 2047, 2048])
def test_the_search_ends_within_a_quarter_below_what_is_held(held):
    assert held / 1.25 <= largest(lambda channels: channels <= held, 3, 2048) <= held


def test_widening_keeps_the_files_channels_and_adds_distinct_ones(night):
    narrow = excerpt_of(night)
    wide = widen(narrow, 12)
    assert len(wide.trial.channels) == 12
    assert (wide.samples[:, : len(narrow.trial.labels)] == narrow.samples).all()
    assert len({column.tobytes() for column in wide.samples.T}) == len(wide.trial.labels)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start_s": 299}, "earlier --start"),
        ({"duration_s": 0}, "--duration"),
        ({"block": 0}, "--block"),
    ],
)
def test_an_excerpt_that_cannot_be_played_is_refused(night, options, cause):
    with pytest.raises(UserError, match=cause):
        excerpt_of(night, **options)
