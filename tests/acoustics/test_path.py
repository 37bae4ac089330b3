import numpy as np
import pytest
from pydantic import ValidationError
from scipy import signal

from twin.acoustics.chest_piece import ChestPieceSpec
from twin.acoustics.path import PathSpec, compute_path_response
from twin.acoustics.response import MeasuredResponse
from twin.acoustics.tissue import Layer
from twin.core.errors import InputError
from validation import acoustics as validation

RIGID = {"skin_modulus_kpa": 10_000, "skin_damping_kpa_s_m": 1}


def to_decibels(response):
    return 20 * np.log10(np.abs(response))


def compute_gain_db(frequency_hz, **settings):
    return to_decibels(compute_path_response(PathSpec(**settings), np.array(frequency_hz, float)))


def test_layer_attenuation_matches_a_voigt_solid():
    # Shear modulus 2.5 kPa and viscosity 15 Pa s, in the textbook's real-valued form.
    omega = 2 * np.pi * np.array([20.0, 100, 1000])
    modulus = np.hypot(2500, 15 * omega)
    nepers_m = omega * np.sqrt(1000 * (modulus - 2500) / (2 * modulus**2))
    transmission = Layer(10, np.sqrt(2500 / 1000), 6).compute_transmission(omega / (2 * np.pi))
    np.testing.assert_allclose(np.abs(transmission), np.exp(-0.01 * nepers_m))


def test_fat_attenuates_most_at_high_frequencies():
    lean_db, average_db, obese_db = (compute_gain_db([30, 400], build=build) for build in ("lean", "average", "obese"))
    assert np.all((lean_db > average_db) & (average_db > obese_db))
    assert np.diff(obese_db - average_db) < -5
    assert np.all(compute_gain_db([30, 400], fat_mm=30) < average_db)


def test_cavity_resonance_matches_the_mass_spring_frequency():
    chest_piece = ChestPieceSpec(skin_modulus_kpa=0.5, skin_damping_kpa_s_m=1)
    frequency_hz = np.arange(100.0, 1000)
    peak_hz = frequency_hz[np.abs(chest_piece.compute_response(frequency_hz)).argmax()]
    assert peak_hz == pytest.approx(np.sqrt(12_550 / 1.18e-3) / (2 * np.pi), rel=0.01)


def test_deeper_cavity_attenuates_high_frequencies():
    loss_db = compute_gain_db([30, 800]) - compute_gain_db([30, 800], chest_piece={"depth_mm": 8})
    assert loss_db[1] > loss_db[0] + 6


def test_a_vent_over_rigid_skin_is_a_high_pass_at_one_over_rc():
    vented_spec = ChestPieceSpec(leak_diameter_mm=0.34, leak_length_mm=20, **RIGID)
    frequency_hz = np.array([5.0, 10])
    ratio = vented_spec.compute_response(frequency_hz) / ChestPieceSpec(**RIGID).compute_response(frequency_hz)
    expected = frequency_hz / np.hypot(frequency_hz, 58)
    np.testing.assert_allclose(np.abs(ratio), expected, rtol=0.05)


def test_a_tube_on_a_closed_cavity_resonates_at_half_a_wavelength():
    chest_piece = ChestPieceSpec(depth_mm=0.1, tube_length_mm=500, tube_diameter_mm=10, **RIGID)
    frequency_hz = np.arange(200.0, 500)
    peak_hz = frequency_hz[np.abs(chest_piece.compute_response(frequency_hz)).argmax()]
    assert peak_hz == pytest.approx(344 / (2 * 0.5), rel=0.03)


def test_leak_removes_room_isolation():
    frequency_hz = np.array([100.0])
    assert to_decibels(ChestPieceSpec().compute_room_response(frequency_hz)) == pytest.approx(-20, abs=0.1)
    leaky_spec = ChestPieceSpec(leak_diameter_mm=2)
    assert to_decibels(leaky_spec.compute_room_response(frequency_hz)) == pytest.approx(0, abs=1)


def test_the_phantoms_rank_as_published():
    assert validation.rank_phantoms()[:2] == ["gel 20 mm", "gel 10 mm"]


def test_buzzer_attenuates_low_frequencies():
    low_band_db, high_band_db = compute_gain_db([40, 400], kind="phantom", driver="buzzer", thickness_mm=0)
    assert high_band_db - low_band_db > 15


def test_64_taps_can_flatten_the_thick_gel():
    frequency_hz = np.linspace(25, 420, 400)
    response = compute_path_response(PathSpec(kind="phantom"), frequency_hz)
    model = response[:, None] * np.exp(-2j * np.pi * np.outer(frequency_hz, np.arange(-32, 32)) / 1e3)
    taps = np.linalg.solve((model.conj().T @ model).real + 1e-3 * np.eye(64), model.real.sum(axis=0))
    assert np.abs(to_decibels(model @ taps)).max() < 2


@pytest.mark.parametrize(
    "text",
    [
        "frequency_hz,gain_db\n10,0\n1000,-40\n",
        "Bench 2\r\nFreq (kHz);Transmission loss (dB)\r\n1;40\r\n0,01;0,0\r\n",
        "gain_linear\tHz\n1\t10\n0.01\t1000\n",
        "10 0\n1000 -40\n",
    ],
)
def test_tables_are_read_by_their_units(tmp_path, text):
    (file := tmp_path / "response.csv").write_text(text)
    actual = compute_gain_db([1, 100, 5000], kind="measured", file=str(file))
    np.testing.assert_allclose(actual, [0, -20, -40], atol=0.01)


@pytest.mark.oracle
@pytest.mark.parametrize("with_phase", [True, False])
def test_table_reproduces_a_minimum_phase_filter(tmp_path, with_phase):
    frequency_hz = np.geomspace(1, 20_000, 300)
    _, shelf_response = signal.freqs_zpk([-3000], [-300], 0.1, 2 * np.pi * frequency_hz)
    columns = [frequency_hz, to_decibels(shelf_response), np.degrees(np.angle(shelf_response))][: 2 + with_phase]
    np.savetxt(file := tmp_path / "shelf.txt", np.transpose(columns))
    actual = compute_path_response(PathSpec(kind="measured", file=str(file)), frequency_hz[60:230])
    np.testing.assert_allclose(actual, shelf_response[60:230], rtol=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frequency,magnitude\n10,1\n20,2\n", "Name that column gain_db"),
        ("frequency_hz,gain_db\n10,1\n10,2\n", "no negative or duplicate values"),
        ("frequency_hz,gain_db\n10,1\n", "at least two"),
        ("frequency_hz,gain_db\n10,1\n20,130\n", "not a sound pressure level"),
    ],
)
def test_invalid_table_is_rejected(tmp_path, text, message):
    (file := tmp_path / "response.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        compute_gain_db([100], kind="measured", file=str(file))


def test_measured_path_requires_a_file():
    with pytest.raises(ValidationError, match="needs a response"):
        PathSpec(kind="measured")


def test_identified_response_loads_as_a_path(tmp_path):
    inverse = {"rate_hz": 1000, "band_hz": (30, 400), "taps": [1], "delay_samples": 0}
    MeasuredResponse(
        method="division",
        delay_s=0.1,
        drift_ppm=0,
        transmission_loss=(),
        inverse=inverse | {"flatness_db": 10, "peak_gain_db": 0},
        path={"frequency_hz": (20, 400), "gain_db": (0, -20), "phase_deg": (0, -90), "coherence": (1, 1)},
    ).save(file := tmp_path / "path.json")
    actual = compute_path_response(PathSpec(kind="measured", file=str(file)), np.array([20.0, 400]))
    np.testing.assert_allclose(actual, [1, -0.1j], atol=1e-9)
