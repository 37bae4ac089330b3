"""The low-delay MDCT: window, fold to one frame, and an orthonormal DCT-IV through an FFT.

The DCT-IV is its own inverse.
"""

from twin.compiler.types import Array, f32, size
from twin.firmware.codec.lc3like.tables import Tables


def fold_frame(tables: Tables, history: Array[f32], out: Array[f32]) -> None:
    """Window `history`, and fold the samples outside the frame about the frame boundaries into `out`."""
    start: size = tables.samples // 2
    end = start + tables.samples
    for n in range(tables.samples):
        out[n] = tables.window[start + n] * history[start + n]
    for n in range(start):
        out[n] += tables.window[start - 1 - n] * history[start - 1 - n]
    for n in range(len(tables.window) - end):
        out[tables.samples - 1 - n] -= tables.window[end + n] * history[end + n]


def unfold_frame(tables: Tables, overlap: Array[f32], folded: Array[f32], out: Array[f32]) -> None:
    """Invert `fold_frame` by overlap-add with the reversed window. Write one frame to `out`, clamped to full scale."""
    frame_samples: size = tables.samples
    half_frame = frame_samples // 2
    half_look_ahead = len(tables.window) - frame_samples - half_frame
    for n in range(half_look_ahead):
        overlap[half_look_ahead - 1 - n] += tables.window[half_frame + frame_samples + n] * folded[n]
    for n in range(frame_samples):
        overlap[half_look_ahead + n] += tables.window[half_frame + frame_samples - 1 - n] * folded[n]
    for n in range(frame_samples):
        out[n] = min(max(overlap[n], -1), 1)
    for n in range(half_look_ahead):
        overlap[n] = overlap[frame_samples + n]
    for n in range(half_frame):
        overlap[half_look_ahead + n] = -tables.window[half_frame - 1 - n] * folded[frame_samples - 1 - n]
    for n in range(half_frame, frame_samples):
        overlap[half_look_ahead + n] = 0


def _run_radix2_stage(tables: Tables, sub_length: size, source: Array[f32], target: Array[f32]) -> None:
    """Run a radix-2 stage of the Stockham FFT, which combines pairs of transforms of length `sub_length`."""
    stride = tables.samples // (2 * sub_length)
    for offset in range(0, tables.samples // 2, stride):
        root_re, root_im = tables.roots[offset], tables.roots[offset + 1]
        even_input, odd_input = source[2 * offset :], source[2 * offset + stride :]
        lower_half, upper_half = target[offset:], target[offset + tables.samples // 2 :]
        for k in range(0, stride, 2):
            re = odd_input[k] * root_re - odd_input[k + 1] * root_im
            im = odd_input[k] * root_im + odd_input[k + 1] * root_re
            lower_half[k] = even_input[k] + re
            lower_half[k + 1] = even_input[k + 1] + im
            upper_half[k] = even_input[k] - re
            upper_half[k + 1] = even_input[k + 1] - im


def _run_fft_stage(tables: Tables, radix: size, sub_length: size, source: Array[f32], target: Array[f32]) -> None:
    """Run a stage of the Stockham FFT, which combines groups of `radix` transforms of length `sub_length`."""
    stride = tables.samples // (radix * sub_length)
    for j in range(radix * sub_length):
        offset, inputs = j * stride, source[(j % sub_length) * radix * stride :]
        for k in range(0, stride, 2):
            re, im = inputs[k], inputs[k + 1]
            phase: size = 0
            for term in range(1, radix):
                operand = inputs[term * stride + k :]
                phase = phase + offset if phase + offset < tables.samples else phase + offset - tables.samples
                re += operand[0] * tables.roots[phase] - operand[1] * tables.roots[phase + 1]
                im += operand[0] * tables.roots[phase + 1] + operand[1] * tables.roots[phase]
            target[offset + k] = re
            target[offset + k + 1] = im


def compute_even_dct4(tables: Tables, values: Array[f32], scratch: Array[f32]) -> None:
    """Compute the orthonormal DCT-IV of `values` in place for an even length, with an FFT of half that length."""
    for n in range(0, tables.samples, 2):
        head, tail = values[n], values[tables.samples - 1 - n]
        scratch[n] = head * tables.rotations[n] - tail * tables.rotations[n + 1]
        scratch[n + 1] = head * tables.rotations[n + 1] + tail * tables.rotations[n]
    source, target = scratch, values
    sub_length: size = 1
    ends_in_scratch = False
    for stage in range(len(tables.radices)):
        radix = size(tables.radices[stage])
        if radix == 2:
            _run_radix2_stage(tables, sub_length, source, target)
        else:
            _run_fft_stage(tables, radix, sub_length, source, target)
        stage_output = target
        target, source = source, stage_output
        sub_length *= radix
        ends_in_scratch = not ends_in_scratch
    for n in range(0, tables.samples, 2):
        re, im = source[n], source[n + 1]
        target[n] = re * tables.rotations[n] - im * tables.rotations[n + 1]
        target[tables.samples - 1 - n] = -(re * tables.rotations[n + 1] + im * tables.rotations[n])
    if ends_in_scratch:
        for n in range(tables.samples):
            values[n] = scratch[n]


def compute_odd_dct4(tables: Tables, values: Array[f32], scratch: Array[f32]) -> None:
    """Compute the orthonormal DCT-IV of `values` in place for an odd length, by direct summation."""
    for k in range(tables.samples):
        accumulator, cosine_index = 0.0, k
        for n in range(tables.samples):
            accumulator += values[n] * tables.rotations[cosine_index]
            cosine_index += 2 * k + 1
            if cosine_index >= 4 * tables.samples:
                cosine_index -= 4 * tables.samples
        scratch[k] = accumulator
    for n in range(tables.samples):
        values[n] = scratch[n]
