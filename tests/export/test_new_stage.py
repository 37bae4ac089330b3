"""Exports a stage class for which the export has no specific code."""

import numpy as np
import pytest

from twin.compiler import machine_code
from twin.compiler.types import Array, f32, size
from twin.export.firmware import export_firmware
from twin.firmware.cost import Workload
from twin.firmware.dsp.compiled import CompiledStage, Layout
from twin.firmware.dsp.gain import GainSpec
from twin.firmware.plan import AudioPlan


def twin_track_peak(coeffs: Array[f32], peak: Array[f32], samples: Array[f32], out: Array[f32], n: size):
    for k in range(n):
        peak[0] = max(peak[0] * coeffs[0], samples[k])
        out[k] = peak[0]


class PeakHold(CompiledStage):
    def __init__(self, _, site):
        self.context, self.coefficients = site, np.float32([0.5])
        self.peak, self.slots = np.zeros(1, np.float32), 1
        self.start()

    def start(self) -> None:
        self.peak[0] = 1

    def run(self, samples: Array[f32], out: Array[f32], count: size) -> None:
        twin_track_peak(self.coefficients, self.peak, samples, out, count)

    def build_layout(self):
        return Layout("peak hold", ["The decay."], {"SLOTS": "slots"}, {"peak": "SLOTS"})

    def count_work(self):
        return Workload("gain", {"call": 1, "sample": self.context.block_samples}, 4)


@pytest.mark.oracle
def test_new_stage_runs_and_exports_from_its_layout(device, program, tmp_path, monkeypatch):
    monkeypatch.setattr(GainSpec, "build", lambda spec, site: PeakHold(spec, site))
    scenario = device({"top": {"kind": "gain"}})
    assert AudioPlan(scenario).chain.process(np.float32([0, 0, 3, 0])).tolist() == [0.5, 0.25, 3, 1.5]
    export_firmware(scenario, tmp_path)
    body = 'printf("%g %d ", dsp.stage_top.peak[0], TWIN_TOP_SLOTS);'
    body += 'printf("%d", twin_selftest(&dsp));'
    assert program(tmp_path, body, "-Wconversion") == ["1", "1", "0"]


def test_kernels_are_not_compiled_until_audio_is_processed(device, monkeypatch):
    compilations = []
    monkeypatch.setattr(machine_code.MachineCode, "__init__", lambda *arguments: compilations.append(arguments))
    plan = AudioPlan(device(codec__kind="lc3-like", capture__block_samples=160))
    plan.chain.reset()
    plan.codec.create_encoder().set_frame_bytes(20)
    plan.codec.create_decoder()
    assert not compilations
