import sys
from collections import Counter
from importlib import import_module
from types import ModuleType

import numpy as np
import pytest
from scipy import fft, signal

from twin.core.errors import InputError
from twin.firmware.classifier.dtw import compute_dtw_distance, count_band_cells
from twin.firmware.classifier.knn import KnnSpec, compute_template, count_search_work, find_nearest_references
from twin.firmware.classifier.mfcc import Mfcc, MfccSpec

RANDOM = np.random.default_rng(3)
NOISE = RANDOM.standard_normal(4000)


def generate_series(frames):
    return RANDOM.standard_normal((5, frames)).astype(np.float32)


def compute_textbook_dtw(query, reference, band):
    frames = min(query.shape[1], reference.shape[1])
    total = np.full((frames + 1, frames + 1), np.inf)
    total[0, 0] = 0
    for i, j in np.ndindex(frames, frames):
        if abs(i - j) <= band:
            previous_cost = min(total[i, j], total[i, j + 1], total[i + 1, j])
            total[i + 1, j + 1] = previous_cost + np.linalg.norm(query[:, i] - reference[:, j])
    return total[-1, -1] / frames


def compute_distance(query, reference, band):
    return compute_dtw_distance(query, reference, band, np.inf)


@pytest.mark.parametrize("rate_hz", [500, 2000, 16000])
def test_cepstra_match_scipy_in_float64(rate_hz):
    mfcc = Mfcc(MfccSpec(pre_emphasis=0.97), rate_hz)
    sound = signal.lfilter([1, -0.97], 1, NOISE)
    frames = np.lib.stride_tricks.sliding_window_view(sound, mfcc.window_samples)
    windowed_frames = frames[:: mfcc.step_samples] * signal.get_window("hann", mfcc.window_samples)
    levels = 10 * np.log10(np.abs(fft.rfft(windowed_frames, mfcc.fft_samples)) ** 2 @ mfcc.filters.T)
    expected = fft.dct(levels, norm="ortho")[:, :13]
    assert mfcc.compute_cepstra(mfcc.compute_log_mel(NOISE)) == pytest.approx(expected, abs=2e-3)


@pytest.mark.oracle
def test_mel_filters_match_cmsis_dsp(cmsis, monkeypatch):
    # The package's __init__ imports its compiled extension, which the filter design does not use.
    package = ModuleType("cmsisdsp")
    package.__path__ = [str(cmsis.directory / "cmsisdsp")]
    monkeypatch.setitem(sys.modules, "cmsisdsp", package)
    oracle = import_module("cmsisdsp.mfcc")
    mfcc = Mfcc(MfccSpec(high_hz=7000), 16000)
    lengths, starts, packed_weights = oracle.melFilterMatrix(oracle.dt.F32, 20, 7000, 40, 16000, 512)
    expected = np.zeros((40, 257))
    for row, start, part in zip(expected, starts, np.split(packed_weights, np.cumsum(lengths)), strict=False):
        row[start : start + len(part)] = part
    # CMSIS-DSP's triangles are linear in mels and the twin's in hertz, so they differ by 1/8 of a 5.9 % step.
    assert mfcc.filters == pytest.approx(expected, abs=0.008)


def test_slaney_filters_have_unit_area():
    mfcc = Mfcc(MfccSpec(mel_scale="slaney", window_ms=250), 16000)
    assert mfcc.filters.sum(axis=1) * 16000 / mfcc.fft_samples == pytest.approx(1, rel=0.01)


def test_filters_above_nyquist_are_rejected():
    with pytest.raises(InputError, match="at or below 1000 Hz"):
        Mfcc(MfccSpec(high_hz=1500), 2000)


@pytest.mark.parametrize("band", [0, 1, 7, 100])
@pytest.mark.parametrize("frames", [(1, 1), (30, 30), (40, 23), (23, 40)])
def test_dtw_matches_the_textbook_recurrence(frames, band):
    query, reference = map(generate_series, frames)
    assert compute_distance(query, reference, band) == pytest.approx(
        compute_textbook_dtw(query, reference, band), rel=1e-5
    )
    index = np.arange(min(frames))
    assert count_band_cells(min(frames), band) == np.sum(np.abs(index[:, None] - index) <= band)


def test_early_abandoning_finds_the_same_neighbours():
    query = generate_series(40)
    references = [query + generate_series(40) * np.float32(size) for size in RANDOM.uniform(0.1, 3, 30)]
    spec = KnnSpec(warp_s=0.05)
    expected = sorted((compute_distance(query, reference, 5), n) for n, reference in enumerate(references))
    assert find_nearest_references(spec, query, references) == expected[:4]


def test_template_is_invariant_to_gain_and_polarity():
    mfcc = Mfcc(KnnSpec(), 2000)
    assert compute_template(mfcc, -1e-6 * NOISE) == pytest.approx(compute_template(mfcc, NOISE), abs=1e-3)


def test_reference_storage_is_counted_in_flash_or_ram():
    stored_bytes = 312 * (998 * 13 * 4 + 1)
    flash, ram = (count_search_work(KnnSpec(), 998, Counter({998: 312}), in_ram) for in_ram in (False, True))
    assert (flash.constant_bytes, ram.constant_bytes) == (stored_bytes, 0)
    assert ram.ram_bytes - flash.ram_bytes == stored_bytes
    assert flash.terms["cell"] == 312 * (998 * 101 - 50 * 51)
