import numpy as np
import pytest
from scipy import stats

from sweepfarm._numerics import streams

KEY = np.random.default_rng(0).integers(2**64, size=2, dtype=np.uint64)


def normals(draws, lanes, *, key=KEY, first_draw=0, first_lane=0):
    offsets, out = np.empty(lanes, np.uint64), np.empty((draws, lanes))
    streams.lane_offsets(key, first_lane, offsets)
    streams.fill_normals(key, offsets, first_draw, out)
    return out


def test_a_draw_depends_only_on_its_key_lane_and_index():
    np.testing.assert_array_equal(
        normals(50, 9, first_draw=950, first_lane=31), normals(1000, 40)[950:, 31:]
    )


@pytest.mark.parametrize(("draws", "lanes"), [(3000, 1), (400, 7), (9, 513)])
def test_filling_gives_each_draw_as_if_alone_and_mirrors_it_in_pairs(draws, lanes):
    offsets, pairs = np.empty(lanes, np.uint64), np.empty((draws, 2 * lanes))
    streams.lane_offsets(KEY, 0, offsets)
    streams.fill_normals(KEY, offsets, 0, pairs)
    counters = offsets + np.arange(draws, dtype=np.uint64)[:, None] * streams._GOLDEN
    bits = streams._mix.py_func(counters, KEY[1])
    alone = np.reshape([streams._normal_by_rejection(each) for each in bits.flat], bits.shape)
    for filled in (normals(draws, lanes), pairs[:, ::2], -pairs[:, 1::2]):
        np.testing.assert_array_equal(filled, alone)


def test_the_stream_is_pinned_so_that_stored_results_stay_reproducible():
    np.testing.assert_allclose(
        normals(2, 2).ravel(),
        [-1.122948797427187, -0.8061373913639145, -0.5330745874058825, 1.5381440734990106],
        rtol=1e-12,
    )


def test_the_law_is_normal_in_the_body_and_the_tails():
    z = normals(10_000, 1000).ravel()
    edges = np.r_[-np.inf, np.linspace(-4.4, 4.4, 177), np.inf]
    expected = z.size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(z, edges)[0], expected).pvalue > 0.001
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / z.size)
    assert stats.kstest(z[z > 4.04], stats.truncnorm(4.04, np.inf).cdf).pvalue > 0.001


def test_neighbouring_draws_lanes_and_keys_are_independent():
    z = normals(1000, 1000)
    others = [normals(1000, 1000, first_draw=1), normals(1000, 1000, first_lane=1)]
    others += [normals(1000, 1000, key=KEY + step) for step in np.eye(2, dtype=np.uint64)]
    edges = stats.norm.ppf(np.linspace(0, 1, 11))
    for other in others:
        counts = np.histogram2d(z[::2, ::2].ravel(), other[::2, ::2].ravel(), [edges, edges])[0]
        assert stats.chisquare(counts.ravel()).pvalue > 0.001
    assert stats.kstest(z.sum(axis=0) / np.sqrt(1000), "norm").pvalue > 0.001


@pytest.mark.parametrize("shape", [0.1, 1.0, 2.5, 5e4])
def test_gamma_law(shape):
    draws = [streams.gamma(shape, bits) for bits in normals(20_000, 1).ravel().view(np.uint64)]
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 0.001
