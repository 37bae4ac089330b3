"""The `lc3-like` encoder, which defines the order of a frame's fields and the coding of its bins."""

import numpy as np

from twin.compiler.types import Array, f32, i32, size, u8, u16, u32
from twin.firmware.codec.base import Codec
from twin.firmware.codec.lc3like.envelope import MAX_KNOT_DELTA, apply_envelope, measure_envelope
from twin.firmware.codec.lc3like.mdct import compute_even_dct4, compute_odd_dct4, fold_frame
from twin.firmware.codec.lc3like.range_coder import MAX_WIDTH, RangeEncoder, count_free_bits
from twin.firmware.codec.lc3like.spectrum import (
    INITIAL_EXPECTED,
    NOISE_BITS,
    NOISE_CLEARANCE,
    STEP_BITS,
    count_coded_bins,
    count_raw_bits,
    find_step,
    predict_magnitude,
    quantize_magnitude,
    select_model,
)
from twin.firmware.codec.lc3like.tables import COST_PER_BIT, ENVELOPE_MODEL, ESCAPE, Tables


class Lc3LikeCoder(RangeEncoder):
    """Each frame is windowed, transformed, divided by its envelope if it has one, and quantised
    with the smallest step size that fits the frame. A range coder then writes exactly `frame_bytes` bytes.

    `history` holds the samples of the analysis window, oldest first. The other arrays are scratch buffers,
    stored in the encoder to reduce stack usage.
    """

    mode_attributes = ("is_odd", "has_envelope", "fills_noise")

    def __init__(self, codec: Codec, tables: Tables) -> None:
        super().__init__(codec, tables)
        self.frames_per_block = codec.frames_per_block
        self.is_odd, self.has_envelope = tables.samples % 2, int(tables.knot_count > 0)
        self.fills_noise = int(tables.noise_start_bin < tables.bins)
        self.header_bits = tables.count_bits + STEP_BITS + NOISE_BITS * self.fills_noise
        self.history = np.zeros(tables.window.size, np.float32)
        self.spectrum = np.zeros(tables.samples, np.float32)
        self.scratch = np.zeros(tables.samples, np.float32)
        self.levels = np.zeros(tables.bins, np.uint16)
        self.knots = np.zeros(tables.knot_count, np.int8)

    def encode_block(self, samples: Array[f32], payload: Array[u8]) -> None:
        for _ in range(self.frames_per_block):
            self.encode_frame(samples, payload)
            samples, payload = samples[self.tables.samples :], payload[self.frame_bytes :]

    def encode_frame(self, samples: Array[f32], frame: Array[u8]) -> None:
        tables, history, spectrum = self.tables, self.history, self.spectrum
        retained_count: size = len(tables.window) - tables.samples
        for n in range(retained_count):
            history[n] = history[n + tables.samples]
        for n in range(tables.samples):
            sample = self.saturate(samples[n])
            history[retained_count + n] = sample
        fold_frame(tables, history, spectrum)
        if self.is_odd:
            compute_odd_dct4(tables, spectrum, self.scratch)
        else:
            compute_even_dct4(tables, spectrum, self.scratch)

        # The extra 4 covers the range coder's rounding in the three raw-bit fields.
        header_cost: u32 = self.header_bits * COST_PER_BIT + 4
        if self.has_envelope:
            measure_envelope(tables, spectrum, self.scratch, self.knots)
            apply_envelope(tables, self.knots, -1, spectrum)
            for n in range(1, tables.knot_count):
                delta_symbol = size(i32(self.knots[n]) - i32(self.knots[n - 1]) + MAX_KNOT_DELTA)
                header_cost += u32(tables.costs[ENVELOPE_MODEL, delta_symbol])
        index = find_step(tables, spectrum, header_cost, self.frame_bytes * 8 * COST_PER_BIT)
        bin_count = count_coded_bins(tables, spectrum, tables.steps[index]) if index < len(tables.steps) else 0

        self.low, self.width, self.position = 0, MAX_WIDTH, 0
        self.encode_interval(frame, u32(bin_count), 1, tables.count_bits)
        if bin_count > 0:
            # Store the quantised magnitudes in `levels`, and scale `spectrum` to quantiser steps.
            scale = 1 / tables.steps[index]
            for k in range(tables.bins):
                spectrum[k] *= scale
                self.levels[k] = u16(quantize_magnitude(spectrum[k]) if k < bin_count else 0)
            self.encode_interval(frame, u32(index), 1, STEP_BITS)
            if self.has_envelope:
                for n in range(1, tables.knot_count):
                    symbol = size(i32(self.knots[n]) - i32(self.knots[n - 1]) + MAX_KNOT_DELTA)
                    self.write_symbol(frame, ENVELOPE_MODEL, symbol)
            if self.fills_noise:
                self.encode_interval(frame, self.measure_noise_level(), 1, NOISE_BITS)
            self.write_bins(frame, bin_count)
        self.finish(frame)

    def measure_noise_level(self) -> u32:
        """Return the mean magnitude of the noise-filled bins, in 16ths of a quantiser step, minus 1."""
        tables, magnitude_sum = self.tables, 0.0
        noise_bin_count: size = 0
        zero_run: size = NOISE_CLEARANCE
        for k in range(tables.noise_start_bin - NOISE_CLEARANCE, tables.bins + NOISE_CLEARANCE):
            zero_run = 0 if k < tables.bins and self.levels[k] != 0 else zero_run + 1
            if zero_run > 2 * NOISE_CLEARANCE and k >= tables.noise_start_bin + NOISE_CLEARANCE:
                magnitude_sum += abs(self.spectrum[k - NOISE_CLEARANCE])
                noise_bin_count += 1
        noise_level = i32(16 * magnitude_sum / f32(max(noise_bin_count, 1)) + 0.5)
        return u32(min(max(noise_level, 1), 1 << NOISE_BITS)) - 1

    def write_bins(self, frame: Array[u8], count: size) -> None:
        """Write `count` bins, then use the remaining bits as refinement bits for the lowest non-zero bins."""
        expected_magnitude: u32 = INITIAL_EXPECTED
        for k in reversed(range(count)):
            level, shift = u32(self.levels[k]), count_raw_bits(expected_magnitude)
            # The highest coded bin is non-zero, so its level is coded minus 1.
            magnitude = level - u32(k == count - 1)
            symbol = magnitude >> shift
            self.write_symbol(frame, select_model(expected_magnitude, shift), size(min(symbol, ESCAPE)))
            if symbol >= ESCAPE:
                # Elias gamma code of `excess` >= 1: its length in unary, then its bits without the leading 1.
                excess = symbol - ESCAPE + 1
                excess_bits: u32 = 0
                while excess >> (excess_bits + 1) != 0:
                    self.encode_interval(frame, 1, 1, 1)
                    excess_bits += 1
                self.encode_interval(frame, 0, 1, 1)
                self.encode_interval(frame, excess - (1 << excess_bits), 1, excess_bits)
            if shift > 0:
                self.encode_interval(frame, magnitude - (symbol << shift), 1, shift)
            if level != 0:
                self.encode_interval(frame, u32(self.spectrum[k] < 0), 1, 1)
            expected_magnitude = predict_magnitude(self.tables, expected_magnitude, level, k)
        free_bit_count = u32(max(count_free_bits(self.width, self.position, self.frame_bytes), 0))
        for k in range(count):
            if free_bit_count == 0:
                break
            if self.levels[k] != 0:
                self.encode_interval(frame, u32(abs(self.spectrum[k]) >= f32(self.levels[k])), 1, 1)
                free_bit_count -= 1
