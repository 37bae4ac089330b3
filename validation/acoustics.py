"""Compares the synthetic heart with real recordings, and the acoustic path with published measurements.

The heart's tables were calibrated on CirCor and PhysioNet 2016, and the body noise level on all four data sets.
A feature matches a data set if the synthetic median lies between that set's 5th and 95th percentiles, which is a
lenient criterion.
"""

import csv
from collections.abc import Iterator
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import soxr
from scipy import signal

import twin
from twin.acoustics.blocks import BlockReader
from twin.acoustics.chest_piece import ChestPieceSpec
from twin.acoustics.interference import InterferenceSpec
from twin.acoustics.lung import LUNG_RATE_HZ, LungSpec, synthesize_lung_components
from twin.acoustics.path import PathSpec, compute_path_response
from twin.acoustics.rhythm import HeartSpec, Murmur, compute_heart_ground_truth, compute_systole_s
from twin.acoustics.scene import Scene
from twin.analysis.analyser import analyze
from twin.core.arrays import F64
from twin.core.random import RandomStreams
from twin.core.style import COLORS, create_figure, render_figure
from twin.formats.audio import read_audio
from twin.receiver.quality.heart import measure_heart_snr_db
from validation.row import Row, RowKind

RATE_HZ = 2000
DURATION_S = 10
OCTAVES_HZ = (25, 50, 100, 200, 400)
ANNOTATED_SET = "circor2022"
CALIBRATION_SETS = (ANNOTATED_SET, "physionet2016")
NORMAL_LABELS = {"circor2022": "murmur_absent", "physionet2016": "normal", "pascal_a": "normal", "pascal_b": "normal"}
SOURCES = {
    "circor2022": "CirCor (Oliveira et al., 2022)",
    "physionet2016": "PhysioNet (Liu et al., 2016)",
    "pascal_a": "PASCAL A (Bentley et al., 2011)",
    "pascal_b": "PASCAL B (Bentley et al., 2011)",
}
_HEART_BANDPASS = signal.butter(4, (25, 800), "bandpass", fs=RATE_HZ, output="sos")
_MURMUR_BANDPASS = signal.butter(4, (80, 500), "bandpass", fs=RATE_HZ, output="sos")

Spans = list[tuple[float, float]]
FeatureValues = tuple[list[float], list[float]]
"""The values of one feature: (on synthetic hearts, on recordings)."""


def _build_feature_row(description: str, data_set: str, features: dict[str, FeatureValues], kind: RowKind) -> Row:
    """Count the `features` whose synthetic median is within the recorded range. Each key ends in `, UNIT`."""
    outliers = []
    for feature, (synthetic, real) in features.items():
        name, _, unit = feature.rpartition(", ")
        synthetic_median, (low, high) = np.median(synthetic), np.percentile(real, (5, 95))
        if not low <= synthetic_median <= high:
            outliers.append(f"{name} is {synthetic_median:.3g} {unit}, against {low:.3g} to {high:.3g}")
    outlier_text = f"Its {'; '.join(outliers)}." if outliers else ""
    return Row(
        f"Synthetic heart: {description} within the recordings' 5th to 95th percentiles",
        SOURCES[data_set],
        len(features),
        len(features) - len(outliers),
        "",
        kind,
        miss_reason=outlier_text,
        note=outlier_text if kind == "loose" else "",
    )


def _read_labels(directory: Path) -> list[dict[str, str]]:
    with (directory / "labels.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _load_audio(path: Path) -> F64:
    audio = read_audio(path)
    return np.asarray(soxr.resample(audio.samples, audio.rate_hz, RATE_HZ), np.float64)


def _load_normal_recordings(data_directory: Path, data_set: str) -> list[F64]:
    rows = [row for row in _read_labels(data_directory / data_set) if row["label"] == NORMAL_LABELS[data_set]]
    long_rows = [row for row in rows if float(row["duration_s"]) >= 3]
    return [_load_audio(data_directory / data_set / row["file"])[: DURATION_S * RATE_HZ] for row in long_rows]


def synthesize_heart(spec: HeartSpec, seed: int) -> tuple[F64, Spans, Spans]:
    """Return the pressure at the skin, which is where recordings are injected too, and the spans of S1 and S2."""
    scene = Scene(spec, PathSpec(kind="direct"), InterferenceSpec(), RATE_HZ, RandomStreams(seed))
    truth = scene.compute_ground_truth(DURATION_S - 0.2)
    assert truth is not None
    s1_spans, s2_spans = (
        [(sound.start_s, sound.end_s) for sound in truth.sounds if sound.kind == kind] for kind in ("S1", "S2")
    )
    return scene.read(DURATION_S * RATE_HZ).skin_pa, s1_spans, s2_spans


def _synthesize_default_scenes() -> list[F64]:
    return [synthesize_heart(HeartSpec(), seed)[0] for seed in range(20)]


def _compute_spectrum(samples: F64) -> tuple[F64, F64]:
    """Return the frequencies, and each bin's fraction of the total power from 25 to 800 Hz."""
    frequency_hz, power = signal.welch(samples, RATE_HZ, nperseg=400)
    return frequency_hz, power / power[(frequency_hz >= 25) & (frequency_hz < 800)].sum()


def _compute_envelope_db(samples: F64) -> F64:
    """Return the level over 20 ms, relative to its 98th percentile."""
    power = np.convolve(signal.sosfiltfilt(_HEART_BANDPASS, samples) ** 2, np.ones(RATE_HZ // 50), "valid")
    return np.asarray(10 * np.log10(power / np.percentile(power, 98) + 1e-12))


def extract_features(samples: F64) -> dict[str, float]:
    """Return spectrum and envelope features that are independent of level and need no segmentation."""
    frequency_hz, power_fraction = _compute_spectrum(samples)
    octave_levels_db = {}
    for low_hz in OCTAVES_HZ:
        octave = power_fraction[(frequency_hz >= low_hz) & (frequency_hz < 2 * low_hz)]
        octave_levels_db[f"power in {low_hz}-{2 * low_hz} Hz, dB"] = float(10 * np.log10(octave.sum()))
    envelope_db = _compute_envelope_db(samples)
    peaks, _ = signal.find_peaks(envelope_db, height=-10, distance=RATE_HZ // 8)
    widths = signal.peak_widths(10 ** (envelope_db / 20), peaks)[0]
    return octave_levels_db | {
        "envelope floor, dB": float(np.percentile(envelope_db, 20)),
        "time within 10 dB of the peaks, %": float(100 * np.mean(envelope_db > -10)),
        "width of a sound at half height, ms": float(1000 * np.median(widths) / RATE_HZ),
    }


def measure_heart_snrs(samples: F64) -> dict[str, float]:
    """Return the heart SNR, broadband and per octave. The result is empty if the segmenter finds too few beats."""
    sounds = analyze(samples, RATE_HZ).sounds
    snrs_db = {"heart SNR, dB": measure_heart_snr_db(samples, RATE_HZ, sounds)}
    for low_hz in OCTAVES_HZ:
        name = f"heart SNR in {low_hz}-{2 * low_hz} Hz, dB"
        snrs_db[name] = measure_heart_snr_db(samples, RATE_HZ, sounds, (low_hz, 2 * low_hz))
    return {name: snr_db for name, snr_db in snrs_db.items() if snr_db is not None}


def compare_normal_heart(data_directory: Path) -> Iterator[Row]:
    """Compare 20 seeds of the default scene with the normal recordings of each data set."""
    synthetic = [extract_features(samples) | measure_heart_snrs(samples) for samples in _synthesize_default_scenes()]
    for data_set in NORMAL_LABELS:
        real = [
            extract_features(samples) | measure_heart_snrs(samples)
            for samples in _load_normal_recordings(data_directory, data_set)
        ]
        feature_values = {name: (_get_column(synthetic, name), _get_column(real, name)) for name in synthetic[0]}
        kind: RowKind = "calibration" if data_set in CALIBRATION_SETS else "loose"
        yield _build_feature_row("features of spectrum, envelope and SNR", data_set, feature_values, kind)


def _get_column(table: list[dict[str, float]], name: str) -> list[float]:
    return [row[name] for row in table if name in row]


def _select_annotated_rows(directory: Path) -> list[dict[str, str]]:
    """Return the label rows that have no notes, which report defects, and at least 5 annotated S1 sounds."""
    return [row for row in _read_labels(directory) if not row["notes"] and int(row["n_s1"]) >= 5]


def _read_sound_spans(directory: Path, row: dict[str, str]) -> tuple[Spans, Spans]:
    table = np.loadtxt(directory / row["segmentation_file"], ndmin=2)
    s1_spans, s2_spans = (
        [(start_s, end_s) for start_s, end_s, state in table if state == sound_state] for sound_state in (1, 3)
    )
    return s1_spans, s2_spans


def _match_sound_pairs(s1_spans: Spans, s2_spans: Spans) -> list[tuple[tuple[float, float], tuple[float, float]]]:
    """Pair each S1 with the S2 that follows it."""
    return [(s1, s2) for s1, next_s1 in pairwise(s1_spans) for s2 in s2_spans if s1 < s2 < next_s1]


def measure_murmur_contrast_db(samples: F64, s1_spans: Spans, s2_spans: Spans) -> float:
    """Return the ratio of the 80-500 Hz power in systole to that in S1 and S2."""
    power = signal.sosfiltfilt(_MURMUR_BANDPASS, samples) ** 2

    def compute_mean_power(start_s: float, end_s: float) -> float:
        return float(power[round(start_s * RATE_HZ) : round(end_s * RATE_HZ) + 1].mean())

    cycles = [(s1, s2) for s1, s2 in _match_sound_pairs(s1_spans, s2_spans) if s1[1] < s2[0]]
    ratios = [
        2 * compute_mean_power(s1[1], s2[0]) / (compute_mean_power(*s1) + compute_mean_power(*s2)) for s1, s2 in cycles
    ]
    return float(10 * np.log10(np.median(ratios)))


def compare_murmur_grades(data_directory: Path) -> Row:
    """Compare systolic murmurs of grades 1 to 3 with those of CirCor, which has no higher grade."""
    directory = data_directory / ANNOTATED_SET
    rows = _select_annotated_rows(directory)
    feature_values = {}
    for grade, name in enumerate(("", "I/VI", "II/VI", "III/VI")):
        label = "murmur_present" if grade else "murmur_absent"
        grade_rows = [row for row in rows if (row["label"], row["systolic_grade"]) == (label, name)]
        real = [
            measure_murmur_contrast_db(_load_audio(directory / row["file"]), *_read_sound_spans(directory, row))
            for row in grade_rows
        ]
        murmurs: tuple[Murmur, ...] = ("aortic-stenosis", "mitral-regurgitation")
        specs = [HeartSpec(murmur=murmur, murmur_grade=grade or 1, rate_bpm=100) for murmur in murmurs]
        specs = specs if grade else [HeartSpec(rate_bpm=100)]
        synthetic = [measure_murmur_contrast_db(*synthesize_heart(*case)) for case in product(specs, range(4))]
        feature = f"systole over S1 and S2, {f'grade {grade}' if grade else 'no murmur'}, dB"
        feature_values[feature] = synthetic, real
    return _build_feature_row("levels of murmurs, by grade,", ANNOTATED_SET, feature_values, "calibration")


def compare_systole_durations(data_directory: Path) -> Row:
    """Compare the interval from S1 onset to S2 onset with CirCor's annotations. The model was not fitted to them."""
    directory = data_directory / ANNOTATED_SET
    measured = []
    for row in _select_annotated_rows(directory):
        s1_spans, s2_spans = _read_sound_spans(directory, row)
        rate_bpm = 60 / np.median(np.diff([start_s for start_s, _ in s1_spans]))
        gaps_s = [s2[0] - s1[0] for s1, s2 in _match_sound_pairs(s1_spans, s2_spans)]
        measured.append((float(rate_bpm), 1000 * float(np.median(gaps_s))))
    feature_values = {}
    for min_bpm, max_bpm in ((60, 90), (90, 110), (110, 130), (130, 200)):
        in_range = [(bpm, gap_ms) for bpm, gap_ms in measured if min_bpm <= bpm < max_bpm]
        synthetic = [1000 * compute_systole_s(bpm) for bpm, _ in in_range]
        feature = f"systole at {min_bpm}-{max_bpm} a minute, ms"
        feature_values[feature] = synthetic, [gap_ms for _, gap_ms in in_range]
    return _build_feature_row("lengths of systole, by heart rate,", ANNOTATED_SET, feature_values, "loose")


def measure_s1_slope_db_per_octave() -> float:
    """Return the spectral slope of S1 at the apex from 30 to 240 Hz, in octave bands."""
    samples, s1_spans, _ = synthesize_heart(HeartSpec(), 0)
    segments = [samples[round(start_s * RATE_HZ) :][: RATE_HZ // 5] for start_s, _ in s1_spans[:-1]]
    power = np.mean(np.abs(np.fft.rfft(segments, RATE_HZ)) ** 2, axis=0)
    levels = [power[round(center_hz / 1.41) : round(center_hz * 1.41)].sum() for center_hz in (30, 60, 120, 240)]
    return float(np.polyfit(range(4), 10 * np.log10(levels), 1)[0])


def compute_cone_gain_db(frequency_hz: float = 1000.0) -> float:
    """Return the gain of a conical chest piece relative to a cylindrical one at `frequency_hz`."""
    frequencies_hz = np.array([frequency_hz])
    gain = ChestPieceSpec(shape="cone").compute_response(frequencies_hz) / ChestPieceSpec().compute_response(
        frequencies_hz
    )
    return float(20 * np.log10(np.abs(gain[0])))


def rank_phantoms() -> list[str]:
    """Rank phantom pads by how closely their 20-500 Hz response shape matches an average chest wall, best first."""
    frequency_hz = np.linspace(20, 500, 100)
    chest = compute_path_response(PathSpec(), frequency_hz)
    pads = {
        "gel 20 mm": PathSpec(kind="phantom", driver="ideal"),
        "gel 10 mm": PathSpec(kind="phantom", driver="ideal", thickness_mm=10),
        "polyurethane": PathSpec(kind="phantom", driver="ideal", material="polyurethane-foam"),
        "polyethylene": PathSpec(kind="phantom", driver="ideal", material="polyethylene-foam"),
    }
    shape_errors = {
        name: float(np.std(np.log(np.abs(compute_path_response(pad, frequency_hz) / chest))))
        for name, pad in pads.items()
    }
    return sorted(shape_errors, key=shape_errors.__getitem__)


def _synthesize_lung_component(name: str, **keys: object) -> F64:
    """Return the lung sound component `name` for 15 breaths of 4 s, one breath per row."""
    part = synthesize_lung_components(LungSpec.model_validate(keys), RandomStreams(1))[name]
    return BlockReader(part).read(60 * LUNG_RATE_HZ).reshape(15, -1)


def measure_breath_slopes_db_per_octave() -> list[float]:
    """Return the spectral slope from 300 to 1000 Hz in inspiration and in expiration."""
    slopes = []
    for phase in np.split(_synthesize_lung_component("breath"), 2, axis=1):
        frequency_hz, power = signal.welch(phase.ravel(), LUNG_RATE_HZ, nperseg=512)
        band = (frequency_hz >= 300) & (frequency_hz <= 1000)
        line = np.polyfit(np.log2(frequency_hz[band]), 10 * np.log10(power[band]), 1)
        slopes.append(float(line[0]))
    return slopes


def measure_crackle_pitch_hz(kind: str) -> float:
    frequency_hz, power = signal.welch(_synthesize_lung_component("crackles", crackles=kind).ravel(), LUNG_RATE_HZ)
    return float(frequency_hz[power.argmax()])


def measure_fibrillation_tail_hz(rate_bpm: float = 85) -> float:
    """Return the rate parameter of an exponential fitted to the longest 10 % of the beat intervals."""
    spec = HeartSpec(rhythm="atrial-fibrillation", rate_bpm=rate_bpm)
    intervals_s = np.diff(compute_heart_ground_truth(spec, RandomStreams(1), 3000).onsets_s)
    excess_s = intervals_s - np.percentile(intervals_s, 90)
    return float(1 / excess_s[excess_s > 0].mean())


def _build_lung_rows() -> list[Row]:
    breath_source = "Gavriely, Nissan, Rubin and Cugell, 1995, 353 adults"
    crackle_source = "Sci Rep 2021;11:17186, table 1"
    inspiration_slope, expiration_slope = measure_breath_slopes_db_per_octave()
    slopes = (("inspiration", (-15.2, -12.7), inspiration_slope), ("expiration", (-20.3, -13.4), expiration_slope))
    return [
        Row(f"Breath sounds: slope in {phase}", breath_source, expected, actual, "dB/octave", "calibration")
        for phase, expected, actual in slopes
    ] + [
        Row(
            f"Crackles: pitch of {kind} ones",
            crackle_source,
            pitch_hz,
            measure_crackle_pitch_hz(kind),
            "Hz",
            "calibration",
            tolerance_pct=10,
        )
        for kind, pitch_hz in (("fine", 650), ("coarse", 350))
    ]


def draw(data_directory: Path, output_path: Path) -> None:
    """Plot the synthetic spectrum, envelope and heart SNR over each data set's 5-95 % range, to `output_path`."""
    figure, axes = create_figure(3, len(NORMAL_LABELS), size_in=(13, 8.5), sharey="row")
    percentiles = np.arange(2, 99)

    def compute_curves(recordings: list[F64]) -> tuple[F64, F64, F64]:
        spectra_db = 10 * np.log10([_compute_spectrum(samples)[1][4:161] for samples in recordings])
        envelopes_db = [np.percentile(_compute_envelope_db(samples), percentiles) for samples in recordings]
        snrs_db = [list(measure_heart_snrs(samples).values())[1:] for samples in recordings]
        complete_snrs_db = [octaves_db for octaves_db in snrs_db if len(octaves_db) == len(OCTAVES_HZ)]
        return spectra_db, np.array(envelopes_db), np.array(complete_snrs_db)

    synthetic = compute_curves(_synthesize_default_scenes())
    x_axes = (
        ("Frequency (Hz)", 5.0 * np.arange(4, 161)),
        ("Share of time (%)", percentiles),
        ("Frequency (Hz)", np.sqrt(2) * np.array(OCTAVES_HZ)),
    )
    for column, data_set in enumerate(NORMAL_LABELS):
        for row, real in enumerate(compute_curves(_load_normal_recordings(data_directory, data_set))):
            plot, (label, x) = axes[row][column], x_axes[row]
            low, median, high = np.percentile(real, (5, 50, 95), axis=0)
            plot.fill_between(x, low, high, color=COLORS[0], alpha=0.25, label="real, 5-95 %")
            plot.plot(x, median, color=COLORS[0], label="real, median")
            plot.plot(x, np.median(synthetic[row], axis=0), color=COLORS[1], label="default scene")
            plot.set_xlabel(label)
        axes[0][column].set_title(data_set)
        for plot in (axes[0][column], axes[2][column]):
            plot.set_xscale("log")
            plot.minorticks_off()
            plot.set_xticks([*OCTAVES_HZ, 800], map(str, [*OCTAVES_HZ, 800]))
    axes[0][0].set_ylabel("Power in 5 Hz (dB of the total)")
    axes[1][0].set_ylabel("Envelope below its peaks (dB)")
    axes[2][0].set_ylabel("Heart SNR in an octave (dB)")
    axes[0][0].legend()
    output_path.write_bytes(render_figure(figure, output_path.suffix.removeprefix(".")))


def build_rows() -> list[Row]:
    unfiltered = {"stages.prefilter": None, "codec.kind": "pcm", "duration_s": DURATION_S}
    return [
        Row(
            "Heart SNR on a chest, through stm32u5-lc3 with no filter",
            "Liendo, 2026, table 5.2: one wearer",
            11.88,
            twin.simulate(twin.load("stm32u5-lc3", unfiltered)).quality.heart_snr_db,
            "dB",
            "calibration",
            tolerance=1,
            miss_reason="The default chest is the median of 257 adults, among whom 11.88 dB is common.",
        ),
        Row(
            "Atrial fibrillation: decay of the long intervals, at 85 a minute",
            "Hennig, Maass, Hayano and Heinrichs, 2006, 130 recordings",
            (3, 12),
            measure_fibrillation_tail_hz(),
            "1/s",
            "calibration",
        ),
        *_build_lung_rows(),
        Row(
            "Synthetic heart: slope of S1 at the apex, 30-240 Hz",
            "Sakai, Feigen and Luisada, Cardiovasc Res 1971;5:358",
            -6.5,
            measure_s1_slope_db_per_octave(),
            "dB/octave",
            "loose",
            note="The heart follows recordings from electronic stethoscopes, which are brighter.",
        ),
        Row(
            "Chest piece: a cone over a cylinder, at 1 kHz",
            "Kraman et al., Measurement of Respiratory Acoustic Signals: Effect of Microphone Air "
            "Cavity Width, Shape, and Venting",
            (5, 10),
            compute_cone_gain_db(),
            "dB",
            "loose",
            note="The gain rests on the damping of skin, which is assumed.",
        ),
    ]


def build_dataset_rows(data_directory: Path) -> list[Row]:
    return [
        *compare_normal_heart(data_directory),
        compare_murmur_grades(data_directory),
        compare_systole_durations(data_directory),
    ]
