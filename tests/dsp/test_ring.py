import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rtspindle.dsp.ring import RingBuffer


@given(st.lists(st.tuples(st.integers(0, 8), st.integers(0, 24)), max_size=60))
def test_a_reader_gets_every_sample_in_order_and_keeps_it(steps):
    ring = RingBuffer(32, 1, np.int32, largest_write=8)
    reader, taken = ring.reader(), []
    for count, lag in [*steps, (0, 0)]:
        start, samples, stamps = ring.reserve()
        count = min(count, len(stamps))
        samples[:count, 0] = stamps[:count] = np.arange(start, start + count)
        ring.commit(count)
        taken.append(reader.take(max(ring.written - lag - reader.position, 0)))
    assert np.concatenate([samples[:, 0] for samples, _ in taken]).tolist() == [
        *range(ring.written)
    ]
    assert np.concatenate([stamps for _, stamps in taken]).tolist() == [*range(ring.written)]
