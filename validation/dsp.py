"""Compares the DSP stages with published results, and provides DSP oracles for the tests and benchmarks."""

import csv
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soxr
from numpy.typing import NDArray
from pydantic import TypeAdapter
from scipy import signal

import twin
from twin.core.arrays import F32, F64
from twin.diagnostics.stages.numeric_faults import check_numeric_faults
from twin.firmware.design.yulewalk import fit_yulewalk
from twin.firmware.dsp import StageSpec
from twin.firmware.dsp.chain import Chain
from twin.formats.audio import read_audio
from twin.receiver.quality import SignalComparison
from validation.cmsis import DTYPES, Argument, CmsisDsp
from validation.row import Row

Table = dict[str, Any]

# Liendo, MSc thesis, Politecnico di Torino, 2026.
CARDIAC_CLASSIC: Table = {
    "kind": "biquad",
    "design": "yulewalk",
    "order": 8,
    "frequencies_hz": [0, 10, 400, 1000, 8000],
    "gains": [0.1, 2.5, 2.5, 0.2, 0.05],
}
CARDIAC_CLASSIC_GAINS = {20: 2.502, 150: 2.478, 400: 2.240, 700: 1.456, 1000: 0.579, 2000: 0.179}

# MATLAB's result, as published in EEGLAB's clean_rawdata.
MATLAB_POINTS = [0, 2, 3, 13, 16, 40, 80, 100], [3, 0.75, 0.33, 0.33, 1, 1, 3, 3]
MATLAB_B = [
    *(1.4489483325802353, -2.6692514764802775, 2.0813970620731115),
    *(-0.9736678877049534, 0.1054605060352928, -0.1889101692314626),
    *(0.6111331636592364, -0.3616483013075088, 0.1834313060776763),
]
MATLAB_A = [
    *(1.0, -0.9913236099393967, 0.3159563145469344),
    *(-0.0708347481677557, -0.0558793822071149, -0.2539619026478943),
    *(0.2473056615251193, -0.0420478437473110, 0.0077455718334464),
]

_SPECS: TypeAdapter[dict[str, StageSpec]] = TypeAdapter(dict[str, StageSpec])


def build_chain(rate_hz: float = 16_000, block_samples: int = 160, **stages: Table) -> Chain:
    """Build a chain from scenario tables, on a device with two microphones."""
    return Chain(_SPECS.validate_python(stages), rate_hz, block_samples, second_microphone=True)


def generate_noise(count: int, rms: float = 0.1, seed: int = 0) -> F32:
    return np.random.default_rng(seed).normal(0, rms, count).astype(np.float32)


def process_in_chunks(chain: Chain, samples: F32, second_samples: F32 | None = None, seed: int = 0) -> F32:
    """Run `chain` on `samples`, split into chunks of random length."""
    factor = chain.block_samples // chain.out_block_samples
    split_indexes = np.unique(np.random.default_rng(seed).integers(1, samples.size // factor, 40)) * factor
    second_chunks = np.split(samples if second_samples is None else second_samples, split_indexes)
    return np.concatenate(list(map(chain.process, np.split(samples, split_indexes), second_chunks, strict=False)))


def run_cmsis_filter(cmsis: CmsisDsp, stage: Any, name: str, samples: F32, *init_arguments: Argument) -> F32:
    """Return `samples` through `arm_NAME`, block by block, with the fixed-point scaling of `stage`."""
    number_format = name.rpartition("_")[2]
    instance = cmsis.create_instance(name, *init_arguments)

    def filter_blocks(words: NDArray[Any]) -> NDArray[Any]:
        blocks = words.reshape(-1, stage.context.block_samples)
        output = np.zeros((len(blocks), blocks.shape[1] // getattr(stage, "factor", 1)), words.dtype)
        for block, output_block in zip(blocks, output, strict=True):
            cmsis.call(name, instance, block, output_block, block.size)
        return output.ravel()

    if number_format == "f32":
        return filter_blocks(samples)
    full_scale = 2.0 ** (stage.bits - 1)
    scaled = (samples * (stage.input_scale / full_scale)).astype(np.float32)
    filtered = filter_blocks(cmsis.convert(f"float_to_{number_format}", scaled))
    return np.asarray(cmsis.convert(f"{number_format}_to_float", filtered) * (stage.output_scale * full_scale))


def count_biquad_mismatches(cmsis: CmsisDsp, structure: str, rms: float = 0.1, seed: int = 0, **keys: Any) -> int:
    """Count the samples, of 16,000, in which a cascade differs from CMSIS-DSP's."""
    chain = build_chain(stage=CARDIAC_CLASSIC | {"structure": structure} | keys)
    stage: Any = chain.stages["stage"]
    samples = generate_noise(16_000, rms, seed)
    dtype = DTYPES[structure.rpartition("_")[2]]
    arguments = [stage.section_count, stage.coefficients.astype(dtype), np.zeros(stage.state_size, dtype)]
    arguments += [] if structure.endswith("f32") else [stage.post_shift]
    expected = run_cmsis_filter(cmsis, stage, f"biquad_cascade_{structure}", samples, *arguments)
    return int(np.count_nonzero(process_in_chunks(chain, samples, seed=seed) != expected))


def count_fir_mismatches(cmsis: CmsisDsp, structure: str, rms: float = 0.1) -> int:
    """Count the samples, of 16,000, in which 31 asymmetric taps differ from CMSIS-DSP's."""
    chain = build_chain(stage={"kind": "fir", "structure": structure, "taps": generate_noise(31, 0.5).tolist()})
    stage: Any = chain.stages["stage"]
    samples = generate_noise(16_000, rms, 1)
    state = np.zeros(stage.tap_count + chain.block_samples, DTYPES[structure])
    arguments = stage.tap_count, stage.coefficients.astype(state.dtype), state, chain.block_samples
    expected = run_cmsis_filter(cmsis, stage, f"fir_{structure}", samples, *arguments)
    return int(np.count_nonzero(process_in_chunks(chain, samples) != expected))


def measure_yulewalk_error() -> float:
    """Return the largest difference from MATLAB's coefficients."""
    b, a = fit_yulewalk(8, *MATLAB_POINTS, rate_hz=200)
    return float(max(np.abs(b - MATLAB_B).max(), np.abs(a - MATLAB_A).max()))


def compute_cardiac_classic_gains() -> F64:
    """Return the preset filter's gains at the frequencies of `CARDIAC_CLASSIC_GAINS`."""
    frequencies_hz = np.array(list(CARDIAC_CLASSIC_GAINS), dtype=np.float64)
    return np.abs(build_chain(stage=CARDIAC_CLASSIC).compute_response(frequencies_hz))


def simulate_unknown_system(count: int) -> tuple[F32, F32]:
    """Return (desired, reference): white noise after a 3-tap filter plus low-level noise, and the unfiltered noise."""
    reference = generate_noise(count, 0.3, 1)
    desired = signal.lfilter([0.5, 0.3, -0.2], 1, reference) + generate_noise(count, 1e-3, 2)
    return desired.astype(np.float32), reference


def _build_regressor_matrix(reference: F32, taps: int) -> F64:
    padded = np.concatenate((np.zeros(taps - 1), reference))
    return np.lib.stride_tricks.sliding_window_view(padded, taps)


def measure_padasip_error(kind: str, form: str = "safe") -> float:
    """Return the maximum difference between the error signal of a 14-tap filter and padasip's float64 result."""
    from padasip import filters

    configurations: dict[str, tuple[Table, Any]] = {
        "lms": ({"step": 0.1}, filters.FilterLMS(14, mu=0.1, w="zeros")),
        "nlms": ({"step": 0.5, "epsilon": 1e-3}, filters.FilterNLMS(14, 0.5, 1e-3, w="zeros")),
        "rls": ({"forgetting": 0.999, "form": form}, filters.FilterRLS(14, 0.999, 0.01, w="zeros")),
    }
    keys, reference_filter = configurations[kind]
    desired, reference = simulate_unknown_system(2000)
    actual = process_in_chunks(build_chain(stage={"kind": kind, "length": 14} | keys), desired, reference)
    return float(np.abs(actual - reference_filter.run(desired, _build_regressor_matrix(reference, 14))[1]).max())


def generate_band_limited_noise(count: int) -> F32:
    """Return noise band-passed to 25-150 Hz, at a sample rate of 1 kHz."""
    band = signal.butter(8, [25, 150], "bandpass", fs=1000, output="sos")
    return np.asarray(signal.sosfilt(band, generate_noise(count, 0.3)), dtype=np.float32)


def find_rls_divergence_index(form: str, forgetting: float, reference: F32) -> int | None:
    """Return the sample index at which a 14-tap RLS filter with initial P = 100 I diverges, or None."""
    chain = build_chain(stage={"kind": "rls", "form": form, "forgetting": forgetting})
    desired = signal.lfilter([0.5, 0.3, -0.2], 1, reference) + generate_noise(reference.size, 1e-3, 2)
    chain.process(desired, reference)
    divergence_indexes: list[int] = []

    def record_divergence(sample: int) -> float:
        divergence_indexes.append(sample)
        return 0.0

    return divergence_indexes[0] if check_numeric_faults(chain, record_divergence) else None


def measure_cancellation_db(stage: Table, interference: Table, rate_hz: int = 16_000) -> float:
    """Return the attenuation of everything but the heart sound, over 100-600 Hz, in the last 8 s of a 16 s run.

    It is measured at the taps of a complete device, so it includes both microphones' noise and the distortion of the
    heart sound by weight fluctuation.
    """
    overrides = {
        "duration_s": 16,
        "interference": interference,
        "microphone.second": True,
        "capture.rate_hz": rate_hz,
        "mcu.build": "release",
        "stages.prefilter": None,
        "stages.canceller": stage,
        "codec": {"kind": "pcm", "bits": 24},
    }
    with tempfile.TemporaryDirectory() as temp_directory:
        twin.simulate(twin.load("stm32u5-lc3", overrides), out=temp_directory, taps=True)
        before, after, heart = (
            read_audio(Path(temp_directory, "taps", f"{name}.wav")).samples
            for name in ("captured", "codec_in", "ideal")
        )
    band = signal.butter(6, [100, 600], "bandpass", fs=rate_hz, output="sos")
    powers = signal.sosfilt(band, [before - heart, after - heart])[:, 8 * rate_hz :].var(axis=1)
    return float(10 * np.log10(powers[0] / powers[1]))


def _measure_cpu_time_s(call: Callable[[], object], repeat_count: int) -> float:
    call()
    durations_s = []
    for _ in range(5):
        start_s = time.process_time()
        for _ in range(repeat_count):
            call()
        durations_s.append(time.process_time() - start_s)
    return min(durations_s) / repeat_count


def measure_biquad_speedup() -> float:
    """Return how many times faster than `sosfilt` a chain runs 4 sections on 160 samples."""
    chain, block = build_chain(stage=CARDIAC_CLASSIC), generate_noise(160)
    sections = signal.butter(8, 0.1, output="sos").astype(np.float32)
    state = np.zeros((4, 2), np.float32)
    reference_s = _measure_cpu_time_s(lambda: signal.sosfilt(sections, block, zi=state), 2000)
    return reference_s / _measure_cpu_time_s(lambda: chain.process(block), 20_000)


def measure_rls_speedup(form: str = "safe") -> float:
    """Return how many times faster than padasip a chain runs 14 taps on 160 samples."""
    from padasip import filters

    chain = build_chain(stage={"kind": "rls", "form": form, "forgetting": 1})
    desired, reference = simulate_unknown_system(160)
    reference_filter, regressors = filters.FilterRLS(14, mu=1), _build_regressor_matrix(reference, 14)
    reference_s = _measure_cpu_time_s(lambda: reference_filter.run(desired, regressors), 30)
    return reference_s / _measure_cpu_time_s(lambda: chain.process(desired, reference), 2000)


def _iter_canceller_rows() -> Iterator[Row]:
    for kind in ("rls", "nlms"):
        quiet_db, loud_db = (measure_cancellation_db({"kind": kind}, {"noise_db_spl": db}) for db in (80, 100))
        yield Row(
            f"Second microphone, {kind.upper()}, room at 80 dB SPL: gain in 100-600 Hz",
            "Patel et al., J Acoust Soc Am 1998: about 15 dB, and up to 5 more",
            (15, 20),
            quiet_db,
            "dB",
            "loose",
            note="The room's level and the chest piece's isolation are assumed, and decide it: at "
            f"100 dB SPL the twin gives {loud_db:.0f} dB.",
        )


def _build_thesis_rows(recordings: list[F64]) -> list[Row]:
    """Compare the Cardiac Classic filter's output with its input at 16 kHz, without gain compensation."""
    measured = []
    for samples in recordings:
        original = (0.3 * samples / np.abs(samples).max()).astype(np.float32)
        comparison = SignalComparison(16_000, remove_gain=False)
        comparison.add_samples(original, build_chain(stage=CARDIAC_CLASSIC).process(original))
        metrics = comparison.compute_metrics()
        measured.append([metrics.prd_pct, metrics.envelope_correlation])
    prd_pct, envelope = np.mean(np.array(measured, float), axis=0).tolist()
    title, source = "Cardiac Classic on PASCAL A:", "Liendo, 2026: computed, on other recordings"
    smoothing_note = "It depends on how the envelopes are smoothed; unsmoothed ones give about 0.99."
    return [
        Row(f"{title} PRD", source, 155.62, prd_pct, "%", "loose", note="It is the filter's gain."),
        Row(f"{title} envelope r", source, 0.996, envelope, "", "loose", note=smoothing_note),
    ]


def build_dataset_rows(data_directory: Path) -> list[Row]:
    """Use all PASCAL A heart sounds longer than 3 s, because the thesis does not list its recordings."""
    with (data_directory / "pascal_a" / "labels.csv").open(newline="", encoding="utf-8") as file:
        files = [
            data_directory / "pascal_a" / row["file"]
            for row in csv.DictReader(file)
            if row["label"] != "artifact" and float(row["duration_s"]) > 3
        ]
    recordings = [soxr.resample(audio.samples, audio.rate_hz, 16_000) for audio in map(read_audio, files)]
    return [*_build_thesis_rows(recordings), *_iter_canceller_rows()]
