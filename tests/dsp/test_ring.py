import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rtspindle.dsp.ring import RingBuffer


def write(ring, count):
    start, samples, stamps = ring.reserve()
    count = min(count, len(stamps))
    samples[:count, 0] = stamps[:count] = np.arange(start, start + count)
    ring.commit(count)


@given(st.lists(st.tuples(st.integers(0, 8), st.booleans()), max_size=60))
def test_each_reader_gets_every_sample_in_order_or_learns_what_it_lost(steps):
    ring = RingBuffer(32, 1, np.int32, largest_write=8)
    prompt, tardy = ring.reader(), ring.reader()
    seen = []
    for count, tardy_reads in steps:
        write(ring, count)
        seen += prompt.view(ring.written).samples[:, 0].tolist()
        while tardy_reads and tardy.position < ring.written:
            behind, expected = ring.written - tardy.position, tardy.position
            start, samples, stamps = tardy.copy(ring.written)
            assert samples[:, 0].tolist() == stamps.tolist() == list(range(start, tardy.position))
            assert start == expected or behind > 32 - 8
    assert seen == list(range(ring.written))


def test_a_reader_that_is_lapped_skips_to_what_is_intact():
    ring = RingBuffer(32, 1, np.int32, largest_write=8)
    reader = ring.reader()
    for _ in range(5):
        write(ring, 8)
    assert reader.copy(ring.written).stamps.tolist() == list(range(16, 32))
