"""Dynamic time warping (DTW) within a Sakoe-Chiba band, in float32, using three rows of memory."""

import math

import numpy as np

from twin.compiler.markers import sqrt
from twin.compiler.types import Array, f32, size
from twin.core.arrays import F32
from twin.firmware.classifier.mfcc import compile_kernel


def compute_squared_distances(
    frame: Array[f32],
    frame_stride: size,
    reference: Array[f32],
    reference_stride: size,
    coefficients: size,
    out: Array[f32],
    count: size,
) -> None:
    """Write the squared Euclidean distances from `frame` to `count` reference frames to `out`.

    Each stride is the distance between consecutive coefficients of a frame.
    """
    for j in range(count):
        out[j] = 0
    # Unrolled four times, to share the loop overhead and the load and store of the sum.
    for group in range(coefficients // 4):
        query, row_0 = frame[4 * group * frame_stride :], reference[4 * group * reference_stride :]
        a, b, c, d = query[0], query[frame_stride], query[2 * frame_stride], query[3 * frame_stride]
        row_1, row_2 = row_0[reference_stride:], row_0[2 * reference_stride :]
        row_3 = row_0[3 * reference_stride :]
        for j in range(count):
            p, q, r, s = a - row_0[j], b - row_1[j], c - row_2[j], d - row_3[j]
            out[j] = out[j] + p * p + q * q + r * r + s * s
    for index in range(coefficients - coefficients % 4, coefficients):
        value, row = frame[index * frame_stride], reference[index * reference_stride :]
        for j in range(count):
            difference = value - row[j]
            out[j] += difference * difference


def compute_cost_row(squares: Array[f32], previous_row: Array[f32], current_row: Array[f32], count: size) -> f32:
    """Compute `current_row` of cumulative costs and return its minimum. Rows start one cell before the band."""
    # Only the horizontal step is sequential. The other steps are computed first, so that their loop vectorises.
    for j in range(count):
        distance, diagonal, vertical = sqrt(squares[j]), previous_row[j], previous_row[j + 1]
        squares[j] = distance
        current_row[j + 1] = distance + (diagonal if diagonal < vertical else vertical)
    left: f32 = math.inf
    min_cost: f32 = math.inf
    current_row[0] = left
    for j in range(count):
        left += squares[j]
        left = left if left < current_row[j + 1] else current_row[j + 1]
        min_cost = min_cost if min_cost < left else left
        current_row[j + 1] = left
    return min_cost


def compute_path_cost(
    query: Array[f32],
    query_frames: size,
    reference: Array[f32],
    reference_frames: size,
    coefficients: size,
    band: size,
    max_cost: f32,
    rows: Array[f32],
) -> f32:
    """Return the minimum sum of distances along a warping path, or infinity as soon as it must exceed `max_cost`."""
    frames = min(query_frames, reference_frames)
    previous_row, current_row, squares = rows, rows[frames + 1 :], rows[2 * (frames + 1) :]
    for j in range(2 * (frames + 1)):
        rows[j] = math.inf
    previous_row[0] = 0
    for i in range(frames):
        low = i - band if i > band else 0
        count = min(frames, i + band + 1) - low
        compute_squared_distances(
            query[i:], query_frames, reference[low:], reference_frames, coefficients, squares, count
        )
        min_cost = compute_cost_row(squares, previous_row[low:], current_row[low:], count)
        if min_cost > max_cost:
            return math.inf
        previous_row, current_row = current_row, previous_row
    return f32(previous_row[frames])


def compute_dtw_distance(query: F32, reference: F32, band_frames: int, max_distance: float) -> float:
    """Return the minimum sum of Euclidean distances along a warping path, divided by the frame count.

    `query` and `reference` have shape (coefficient, frame). A heart recording has no natural end, so the longer is
    truncated to the length of the shorter. Matched frames are at most `band` apart. Return infinity as soon as the
    result must exceed `max_distance`.
    """
    if len(query) != len(reference):
        raise ValueError(f"query has {len(query)} coefficients, but reference has {len(reference)}.")
    frame_count = min(query.shape[1], reference.shape[1])
    flat_query, flat_reference = (np.ascontiguousarray(array, np.float32).ravel() for array in (query, reference))
    max_cost, rows = float(max_distance * frame_count), np.empty(3 * (frame_count + 1), np.float32)
    path_cost: float = compile_kernel(compute_path_cost).call_unchecked(
        flat_query, query.shape[1], flat_reference, reference.shape[1], len(query), band_frames, max_cost, rows
    )
    return path_cost / int(frame_count)


def count_band_cells(frame_count: int, band_frames: int) -> int:
    """Return the number of cells of a `frames` by `frames` matrix that are within `band` of the diagonal."""
    corner_size = max(0, frame_count - 1 - band_frames)
    return frame_count * frame_count - corner_size * (corner_size + 1)
