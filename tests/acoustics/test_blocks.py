import numpy as np
import pytest
from scipy import signal

from twin.acoustics import blocks


def iter_zero_padded_blocks(samples, block_samples=1000):
    yield from np.split(samples, range(block_samples, samples.size, block_samples))
    while True:
        yield np.zeros(block_samples)


@pytest.mark.oracle
@pytest.mark.parametrize(("taps", "lead"), [(1, 0), (300, 70), (5000, 4999)])
def test_convolution_matches_scipy(taps, lead):
    rng = np.random.default_rng(0)
    samples, fir = rng.standard_normal(40_000), blocks.Fir(rng.standard_normal(taps), lead)
    actual = blocks.BlockReader(blocks.convolve(iter_zero_padded_blocks(samples), fir)).read(samples.size)
    expected = signal.fftconvolve(samples, fir.taps)[lead : lead + samples.size]
    np.testing.assert_allclose(actual, expected, atol=1e-9)


def test_resampling_adds_no_delay():
    tone = np.sin(2 * np.pi * 100 * np.arange(44_100) / 44_100)
    actual = blocks.BlockReader(blocks.resample(iter_zero_padded_blocks(tone), 44_100, 16_000)).read(15_000)
    expected = np.sin(2 * np.pi * 100 * np.arange(15_000) / 16_000)
    np.testing.assert_allclose(actual[500:], expected[500:], atol=1e-4)


def test_overlapping_events_are_summed():
    events = ((3 * index + 1, np.ones(4)) for index in range(100))
    assert blocks.BlockReader(blocks.mix_events(events)).read(8).tolist() == [0, 1, 1, 1, 2, 1, 1, 2]
