"""The biquad stage: a cascade of second-order sections in the arithmetic of CMSIS-DSP or ESP-DSP."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import scipy
from numpy.typing import NDArray
from pydantic import Field

from twin.compiler.types import Array, f32, size
from twin.core.arrays import C128, F64
from twin.firmware.cost import Workload
from twin.firmware.design.cascade import MAX_HEADROOM_BITS, STRUCTURE_BITS, Cascade, Structure, quantize_cascade
from twin.firmware.design.conventions import WORD_BITS
from twin.firmware.design.iir import IirDesign
from twin.firmware.design.quantization import STORED_COLUMNS, to_cmsis_rows, to_words
from twin.firmware.design.sections import compute_section_responses, find_unstable_sections, stabilize_sections
from twin.firmware.dsp import biquad_kernels as kernels
from twin.firmware.dsp.compiled import CompiledStage, Layout
from twin.firmware.dsp.fixed_point import CONVERSIONS, SCALE_MACROS, SCALE_NOTE, OverflowCounters
from twin.firmware.dsp.stage import INSTANCE_BYTES, StageContext, StageSpecBase


class BiquadSpec(IirDesign, StageSpecBase):
    """A cascade of second-order sections."""

    kind: Literal["biquad"] = Field("biquad", description="The kind of stage.")
    structure: Structure = Field(
        "df1_f32", description="The arithmetic: `df2_f32` is ESP-DSP's biquad, the others are CMSIS-DSP's."
    )
    arrange: bool | None = Field(
        None,
        description="In fixed point, optimise the order and scaling of the sections. Enabled by default, "
        "unless the coefficients are given as integers in the structure's format.",
    )
    headroom_bits: int | None = Field(
        None,
        ge=0,
        le=MAX_HEADROOM_BITS,
        description="In fixed point, input samples are shifted right and output samples left by this many bits. "
        "The default is large enough to prevent overflow for an arranged Q31 cascade, and 0 otherwise.",
    )

    def quantize_sections(self, sections: F64) -> Cascade:
        is_fixed_point_import = self.design == "sections" and self.convention in WORD_BITS
        is_native_format = is_fixed_point_import and WORD_BITS[self.convention] == STRUCTURE_BITS.get(self.structure)
        arrange = not is_native_format if self.arrange is None else self.arrange
        post_shift = self.post_shift if is_native_format and not arrange else None
        return quantize_cascade(
            sections, self.structure, arrange=arrange, post_shift=post_shift, headroom_bits=self.headroom_bits
        )

    def build(self, context: StageContext) -> Biquad:
        sections = self.compute_sections(context.rate_hz)
        cascade = self.quantize_sections(sections)
        return (FixedBiquad if cascade.bits else FloatBiquad)(self, context, sections, cascade)


class Biquad(CompiledStage):
    """`coefficients` is the flat array passed to the library, and `state_size` is the number of state words."""

    state: NDArray[Any]

    def __init__(self, spec: BiquadSpec, context: StageContext, designed_sections: F64, cascade: Cascade) -> None:
        self.spec, self.context, self.cascade = spec, context, cascade
        self.structure = cascade.structure
        self.section_count = len(designed_sections)
        self.post_shift = cascade.post_shift
        self.headroom_bits = cascade.headroom_bits
        self.state_size = self.section_count * (2 if self.structure in ("df2_f32", "df2T_f32") else 4)
        self.designed_sections = designed_sections
        self._ideal_sections = stabilize_sections(designed_sections)
        self._ideal_state = np.zeros((self.section_count, 2))

    def build_layout(self) -> Layout:
        columns = "b0, 0, b1, b2, a1, a2" if self.structure == "df1_q15" else "b0, b1, b2, a1, a2"
        if self.structure == "df2_f32":
            library, feedback = "ESP-DSP's dsps_biquad_f32", "subtracted, as in SciPy and MATLAB"
        else:
            library = f"CMSIS-DSP's arm_biquad_cascade_{self.structure}"
            feedback = "added: a1 and a2 have the opposite sign to SciPy's and MATLAB's"
        return Layout(
            f"{self.section_count} second-order section(s)",
            [f"For {library}. A row is {columns}.", f"Feedback is {feedback}."],
            {"SECTIONS": "section_count", "STATE_SIZE": "state_size"},
            {"state": "STATE_SIZE"},
            self.coefficients.size // self.section_count,
        )

    def count_work(self) -> Workload:
        sample_count, section_count = self.context.block_samples, self.section_count
        terms = {"call": 1, "section": section_count, "section_sample": section_count * sample_count}
        if self.cascade.bits:
            terms["sample"] = sample_count
        return Workload(f"biquad_{self.structure}", terms, INSTANCE_BYTES + self.state.nbytes, self.coefficients.nbytes)

    def process_ideal(self, samples: F64) -> F64:
        out: F64
        out, self._ideal_state = scipy.signal.sosfilt(self._ideal_sections, samples, zi=self._ideal_state)
        return out

    def compute_response(self, frequency_hz: F64) -> C128:
        responses = compute_section_responses(self._ideal_sections, self.context.to_angular_frequency(frequency_hz))
        return np.reshape(responses.prod(axis=0), np.shape(frequency_hz))


class FloatBiquad(Biquad):
    def __init__(self, spec: BiquadSpec, context: StageContext, designed_sections: F64, cascade: Cascade) -> None:
        super().__init__(spec, context, designed_sections, cascade)
        self._kernel = {
            "df1_f32": kernels.twin_biquad_df1_f32,
            "df2T_f32": kernels.twin_biquad_df2T_f32,
            "df2_f32": kernels.twin_biquad_df2_f32,
        }[self.structure]
        is_esp_dsp = self.structure == "df2_f32"
        rows = cascade.stored[:, STORED_COLUMNS] if is_esp_dsp else to_cmsis_rows(cascade.stored)
        self.coefficients = rows.astype(np.float32).ravel()
        self.state = np.zeros(self.state_size, np.float32)
        self.can_diverge = bool(find_unstable_sections(cascade.stored))

    def run(self, samples: Array[f32], out: Array[f32], count: size) -> None:
        self._kernel(self.coefficients, self.state, self.section_count, samples, out, count)


class FixedBiquad(Biquad):
    """A Q31 or Q15 cascade. The input word is trunc(x * input_scale), saturated; the output is y * output_scale."""

    def __init__(self, spec: BiquadSpec, context: StageContext, designed_sections: F64, cascade: Cascade) -> None:
        super().__init__(spec, context, designed_sections, cascade)
        self.bits = STRUCTURE_BITS[self.structure]
        rows, dtype = to_words(to_cmsis_rows(cascade.stored), self.bits, self.post_shift), f"int{self.bits}"
        is_q15 = self.bits == 16
        self.coefficients = (np.insert(rows, 1, 0, axis=1) if is_q15 else rows).astype(dtype).ravel()
        self.state = np.zeros(self.state_size, dtype)
        self.words = np.zeros(context.block_samples, dtype)
        self.input_scale = 2.0 ** (self.bits - 1 - self.headroom_bits)
        self.output_scale = 1 / self.input_scale
        self.overflows = OverflowCounters(self.section_count)
        self._to_fixed, self._to_float = CONVERSIONS[self.bits]
        self._kernel = kernels.twin_biquad_df1_q15 if is_q15 else kernels.twin_biquad_df1_q31

    def run(self, samples: Array[f32], out: Array[f32], count: size) -> None:
        self._to_fixed(samples, self.input_scale, self.words, count, self.overflows.counters)
        self._kernel(
            self.coefficients,
            self.state,
            self.section_count,
            self.post_shift,
            self.words,
            count,
            self.overflows.counters,
        )
        self._to_float(self.words, self.output_scale, out, count, self.overflows.counters)

    def build_layout(self) -> Layout:
        base_layout = super().build_layout()
        macros = {**base_layout.macros, "POST_SHIFT": "post_shift", **SCALE_MACROS}
        return replace(base_layout, notes=[*base_layout.notes, SCALE_NOTE], macros=macros)
