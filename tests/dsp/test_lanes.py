from functools import cache

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numba import types

from rtspindle.dsp.jit import entry_point
from rtspindle.dsp.lanes import WIDTH, all_of, any_of, gather, load, store, where

VALUES = st.lists(st.sampled_from([-1, 0, 1, np.inf, np.nan]), min_size=WIDTH, max_size=WIDTH)
PLACES = st.one_of(
    st.integers(0, 20).map(lambda first: list(range(first, first + WIDTH))),
    st.integers(0, 20).map(lambda place: [place] * WIDTH),
    st.lists(st.integers(0, 20), min_size=WIDTH, max_size=WIDTH),
)


def _compare(left, right, out):
    a, b = load(left, 0), load(right, 0)
    mask = ((a < b) | (a == b)) ^ ((a >= 0.0) & (b > 0.0) & (b <= 1.0))
    store(out, 0, where(mask, a, 7.0))
    return any_of(mask), all_of(a <= b), mask[3]


def _pick(source, places, out):
    store(out, 0, gather(source, places, 0))


@cache
def compiled(function, *kinds):
    return entry_point(function, *(kind[::1] for kind in kinds))


@given(VALUES, VALUES)
def test_masks_behave_as_numpys_do(left, right):
    a, b, out = np.float32(left), np.float32(right), np.empty(WIDTH, np.float32)
    mask = (a <= b) ^ ((a >= 0) & (b > 0) & (b <= 1))
    answers = compiled(_compare, *[types.float32] * 3)(a, b, out)
    assert answers == (mask.any(), (a <= b).all(), mask[3])
    np.testing.assert_array_equal(out, np.where(mask, a, 7))


@given(PLACES)
def test_gather_takes_any_places(places):
    source, out = np.arange(30, dtype=np.float32) ** 2, np.empty(WIDTH, np.float32)
    pick = compiled(_pick, types.float32, types.int64, types.float32)
    pick(source, np.array(places, np.int64), out)
    np.testing.assert_array_equal(out, source[places])
