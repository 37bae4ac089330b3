import shutil

import numpy as np
import pytest

from twin.core.errors import InputError
from twin.hardware.sensor.adc import AdcSpec
from twin.hardware.sensor.chain import SensorChain
from twin.hardware.sensor.frontend import FrontendSpec
from twin.hardware.sensor.microphone import MicrophoneSpec
from twin.hardware.sensor.numerics.filters import Filter
from validation import sensor as validation

IDEAL_MICROPHONE = MicrophoneSpec(digital=False, sensitivity_db=0, snr_db=200, thd_pct=0, low_corner_hz=0)
EQUAL_PARTS = {"r1_ohm": 10e3, "r2_ohm": 10e3, "c1_nf": 100, "c2_nf": 100}


def make_chain(rate_hz=1000, microphone=IDEAL_MICROPHONE, **stages):
    frontend = FrontendSpec(stages=stages, opamp_bandwidth_mhz=1000)
    return SensorChain(microphone, frontend, AdcSpec(range_v=2), rate_hz)


@pytest.mark.oracle
@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
@pytest.mark.parametrize("circuit", validation.CIRCUITS)
def test_the_codes_and_the_noise_follow_ngspice(circuit):
    gain_db, phase_deg = validation.measure_frontend_error(circuit)
    assert gain_db < 0.1
    assert phase_deg < 1
    assert validation.measure_frontend_noise_error_db(circuit) < 0.1


@pytest.mark.parametrize("rate_hz", [441, 5000, 22_050, 60_000])
@pytest.mark.parametrize(("kind", "power"), [("sallen-key-lowpass", 0), ("sallen-key-highpass", 2)])
def test_a_running_sallen_key_has_the_textbook_response(rate_hz, kind, power):
    chain = make_chain(rate_hz, filter={"kind": kind, "gain": 2.5} | EQUAL_PARTS)
    line = Filter(*chain.filter_designs)
    impulse_response = line.process(np.eye(1, chain.rate_hz // 4)[0])
    frequency_hz = np.geomspace(10, 0.4 * chain.rate_hz, 30)
    phase_cycles = np.outer(frequency_hz, np.arange(impulse_response.size) - line.lag_samples) / chain.rate_hz
    s = 2j * np.pi * frequency_hz * 10e3 * 100e-9
    expected = 2.5 * s**power / (s**2 + (3 - 2.5) * s + 1) / 1.0024
    np.testing.assert_allclose(np.exp(-2j * np.pi * phase_cycles) @ impulse_response, expected, rtol=0.005)


def test_a_microphones_resistance_loads_the_first_section():
    microphone = IDEAL_MICROPHONE.model_copy(update={"output_ohm": 2200})
    chain = make_chain(microphone=microphone, rc={"kind": "rc-highpass", "r_ohm": 2200, "c_nf": 1000})
    corner_hz = 1 / (2 * np.pi * 4400 * 1e-6)
    gains = np.abs(chain.compute_response(np.array([corner_hz, 5000])))
    np.testing.assert_allclose(gains, [0.5 / np.sqrt(2), 0.5], rtol=0.005)


def test_an_unstable_filter_is_rejected_with_its_key():
    with pytest.raises(InputError, match=r"frontend.stages.sharp oscillates near 159 Hz"):
        make_chain(sharp={"kind": "sallen-key-lowpass", "gain": 3.1} | EQUAL_PARTS)


def test_a_digital_microphone_with_a_front_end_is_rejected():
    with pytest.raises(InputError, match="digital microphone has no analog signal"):
        make_chain(microphone=MicrophoneSpec(part="inmp441"), amp={"kind": "gain", "rf_ohm": 0})
