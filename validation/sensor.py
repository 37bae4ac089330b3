"""Compares the sensor with levels measured on a chest, and runs ngspice for the tests."""

import subprocess
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np

from twin.acoustics.interference import InterferenceSpec
from twin.acoustics.levels import to_pascals
from twin.acoustics.path import PathSpec
from twin.acoustics.rhythm import HeartSpec, compute_heart_ground_truth
from twin.acoustics.scene import Scene
from twin.acoustics.source import SilenceSpec, SourceSpec, ToneSpec
from twin.core.arrays import C128, F64
from twin.core.random import RandomStreams
from twin.hardware.sensor.adc import AdcSpec
from twin.hardware.sensor.chain import SensorChain, compute_analog_rate_hz
from twin.hardware.sensor.frontend import FrontendSpec
from twin.hardware.sensor.microphone import MicrophoneSpec
from twin.hardware.sensor.sensor import Sensor
from validation.row import Row

# Per circuit: the source resistance in ohms, the scenario's stages, and a netlist written from the schematic. The
# netlist includes the source resistance; `amp` is the op-amp, with pins plus, minus and out.
CIRCUITS: dict[str, tuple[float, dict[str, dict[str, object]], str]] = {
    "arduino-third-order": (
        0,
        {
            "gain": {"kind": "gain", "rf_ohm": 90e3, "rg_ohm": 10e3},
            "rc": {"kind": "rc-lowpass", "r_ohm": 3300, "c_nf": 100},
            "active": {"kind": "sallen-key-lowpass", "r1_ohm": 3600, "r2_ohm": 27e3, "c1_nf": 100, "c2_nf": 10},
        },
        """X1 in m a amp; Rf a m 90k; Rg m 0 10k; R0 a b 3.3k; C0 b 0 100n
        R1 b c 3.6k; R2 c d 27k; C1 c out 100n; C2 d 0 10n; X2 d out out amp""",
    ),
    "loaded-ladder": (
        2200,
        {
            "coupling": {"kind": "rc-highpass", "r_ohm": 2200, "c_nf": 3600},
            "first": {"kind": "rc-lowpass", "r_ohm": 1000, "c_nf": 220},
            "second": {"kind": "rc-lowpass", "r_ohm": 1000, "c_nf": 220},
        },
        """Rs in a 2.2k noisy=0; C1 a b 3.6u; R1 b 0 2.2k; R2 b c 1k; C2 c 0 220n
        R3 c out 1k; C3 out 0 220n""",
    ),
    "band-pass": (
        1000,
        {
            "preamp": {"kind": "gain", "inverting": True, "rf_ohm": 470e3, "rg_ohm": 4700, "cf_nf": 0.1, "cg_nf": 2200},
            "rumble": {
                "kind": "sallen-key-highpass",
                "r1_ohm": 56e3,
                "r2_ohm": 68e3,
                "c1_nf": 100,
                "c2_nf": 120,
                "gain": 1.4,
            },
            "heart": {
                "kind": "sallen-key-lowpass",
                "r1_ohm": 5100,
                "r2_ohm": 5600,
                "c1_nf": 100,
                "c2_nf": 82,
                "gain": 1.4,
            },
        },
        """Rs in a 1k noisy=0; Cg a b 2.2u; Rg b m 4.7k; Rf m c 470k; Cf m c 100p; X1 0 m c amp
        C1 c d 100n; C2 d e 120n; R1 d f 56k; R2 e 0 68k; X2 e n f amp; Ra f n 4k; Rb n 0 10k
        R3 f g 5.1k; R4 g h 5.6k; C3 g out 100n; C4 h 0 82n; X3 h o out amp
        Rc out o 4k; Rd o 0 10k""",
    ),
}
TONES_HZ = (10.0, 25.0, 100.0, 400.0, 700.0, 1900.0, 4100.0, 6300.0)
_ANALYSER = AdcSpec(bits=32, range_v=20)
# A 1 MHz op-amp with a DC gain of 1e8. The resistor at its input gives 30 nV/√Hz at 25 °C.
_OPAMP = """.subckt amp p m o
Rn p q 54659
G1 0 x q m 1
Rx x 0 1e8 noisy=0
Cx x 0 159.155n
E1 o 0 x 0 1
.ends"""


def build_sensor(
    microphone: MicrophoneSpec,
    frontend: FrontendSpec,
    adc: AdcSpec | None,
    rate_hz: float,
    source: SourceSpec,
    path: PathSpec | None = None,
) -> Sensor:
    """Return a sensor that captures `source`. The default `path` is direct coupling."""
    path = path or PathSpec(kind="direct")
    scene_hz = compute_analog_rate_hz(microphone, rate_hz)
    scene = Scene(source, path, InterferenceSpec(), scene_hz, RandomStreams(1))
    return Sensor(microphone, frontend, adc, rate_hz, scene, RandomStreams(1))


def _run_ngspice(name: str, analysis: str, vector: str, frequency_hz: F64) -> F64:
    with tempfile.TemporaryDirectory() as temp_directory:
        commands = [f"{analysis} lin 1 {hz} {hz}\nwrdata out.txt {vector}\nset appendwrite" for hz in frequency_hz]
        components = [line.strip() for line in CIRCUITS[name][2].replace(";", "\n").splitlines()]
        deck = [name, _OPAMP, "V1 in 0 dc 0 ac 1", *components, ".temp 25", ".control", *commands]
        Path(temp_directory, "deck.cir").write_text("\n".join([*deck, "quit", ".endc", ".end", ""]))
        subprocess.run(["ngspice", "-b", "deck.cir"], cwd=temp_directory, capture_output=True, check=True)
        return np.loadtxt(Path(temp_directory, "out.txt"))


def _build_circuit_specs(name: str) -> tuple[MicrophoneSpec, FrontendSpec]:
    """Return an ideal microphone with an output of 1 V at 94 dB SPL, and the front end of circuit `name`."""
    output_ohm, stages, _ = CIRCUITS[name]
    microphone = MicrophoneSpec(
        digital=False, sensitivity_db=0, snr_db=200, thd_pct=0, low_corner_hz=0, output_ohm=output_ohm
    )
    frontend = FrontendSpec.model_validate({"stages": stages, "opamp_noise_corner_hz": 0})
    return microphone, frontend


def measure_frontend_error(name: str) -> tuple[float, float]:
    """Return the maximum gain error (dB) and phase error (degrees) against ngspice.

    Tones are streamed through the sensor and sampled at 1 kHz, so those above 500 Hz are measured at their alias
    frequency.
    """
    table = _run_ngspice(name, "ac", "v(out)", np.array(TONES_HZ))
    microphone, frontend = _build_circuit_specs(name)
    noiseless = frontend.model_copy(update={"opamp_noise_nv_rthz": 0.0})
    times_s = 0.6 + np.arange(1000) / 1000
    errors = []
    for tone_hz, expected in zip(TONES_HZ, table[:, 1] + 1j * table[:, 2], strict=True):
        tone = ToneSpec(frequency_hz=tone_hz, level_db_spl=60)
        codes = build_sensor(microphone, noiseless, _ANALYSER, 1000, tone).convert(times_s).codes
        volts = codes * (_ANALYSER.range_v / 2**32)
        phasor = 2j * np.mean(volts * np.exp(-2j * np.pi * tone_hz * times_s))
        errors.append(phasor / (np.sqrt(2) * to_pascals(60) / to_pascals(94)) / expected)
    return _compute_max_error_db(np.array(errors)), float(np.abs(np.angle(errors, deg=True)).max())


def measure_frontend_noise_error_db(name: str) -> float:
    """Return the worst error of the noise density at the ADC against ngspice."""
    frequency_hz = np.array(TONES_HZ)
    expected = _run_ngspice(name, "noise v(out) V1", "onoise_spectrum", frequency_hz)[:, 1]
    density = SensorChain(*_build_circuit_specs(name), _ANALYSER, 1000).compute_noise_density(frequency_hz)
    return _compute_max_error_db(np.sqrt(density) * (_ANALYSER.range_v / 2) / expected)


def _compute_max_error_db(ratio: F64 | C128) -> float:
    return float(np.abs(20 * np.log10(np.abs(ratio))).max())


def measure_chest_levels_db() -> tuple[float, float, float]:
    """Return the RMS level in dBFS of an ICS-43434: on a chest, during diastole, and in silence."""
    times_s = np.arange(160_000) / 16_000
    microphone = MicrophoneSpec(part="ics-43434")
    heart, silence = (
        build_sensor(microphone, FrontendSpec(), None, 16_000, source, PathSpec()).convert(times_s).codes / 2**23
        for source in (HeartSpec(), SilenceSpec())
    )
    sounds = compute_heart_ground_truth(HeartSpec(), RandomStreams(1), 10).sounds
    is_diastole = np.zeros(times_s.size, np.bool_)
    for sound, next_sound in pairwise(sounds):
        if sound.kind == "S2":
            is_diastole |= (times_s > sound.end_s) & (times_s < next_sound.start_s)
    levels_db = 20 * np.log10([heart.std(), heart[is_diastole].std(), silence.std()])
    return float(levels_db[0]), float(levels_db[1]), float(levels_db[2])


def build_rows() -> list[Row]:
    """The thesis labels its noise floor as silence in a table and as diastole in the text, so both are compared."""
    heart_db, diastole_db, silence_db = measure_chest_levels_db()
    source, floor = "Liendo, 2026: one wearer", "ICS-43434: noise floor, read as"
    miss_reason = "The body's rumble is set from the public recordings, not from this one wearer."
    note = (
        "The twin's silence holds the microphone's own noise alone. The published value equals 65 dB "
        "SPL, far above the datasheet's noise, so it is that of a room or a body."
    )
    return [
        Row("ICS-43434: RMS on a chest", source, -46.57, heart_db, "dBFS", "calibration", tolerance=3),
        Row(
            f"{floor} diastole",
            source,
            -58.45,
            diastole_db,
            "dBFS",
            "calibration",
            tolerance=3,
            miss_reason=miss_reason,
        ),
        Row(f"{floor} silence", source, -58.45, silence_db, "dBFS", "loose", note=note),
    ]
