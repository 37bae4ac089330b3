"""The segmenter's network: dilated convolutions with a receptive field of ±2 s."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import scipy

from twin.analysis.hsmm import STATE_COUNT
from twin.core.arrays import F32
from twin.formats.archive import read_archive

DILATIONS = (1, 2, 4, 8, 16, 32, 3, 9, 27, 1)
BUNDLED_MODELS_DIRECTORY = Path(__file__).with_name("models")
SEGMENTER_FILE = "segmenter.npz"


@dataclass(frozen=True)
class SegmenterNetwork:
    """Weights of a network that processes frames in pairs. Each matrix is (input, output); its last row is the bias."""

    first: F32
    blocks: F32
    last: F32

    def __call__(self, contrasts: F32) -> F32:
        """Return (frame, state) probabilities."""
        frame_count = len(contrasts)
        pair_count = (frame_count + 1) // 2
        paired_frames = np.pad(contrasts, ((0, frame_count % 2), (0, 0)), mode="edge")
        activations = np.maximum(_apply_affine(paired_frames.reshape(pair_count, -1), self.first), 0)
        for dilation, block in zip(DILATIONS, self.blocks, strict=True):
            padded_input = np.zeros((pair_count + 2 * dilation, activations.shape[1]), np.float32)
            padded_input[dilation:-dilation] = activations
            taps = np.hstack([padded_input[:pair_count], activations, padded_input[2 * dilation :]])
            activations = activations + np.maximum(_apply_affine(taps, block), 0)
        scores = _apply_affine(activations, self.last).reshape(-1, STATE_COUNT)[:frame_count]
        return np.asarray(scipy.special.softmax(scores, axis=1), np.float32)


def _apply_affine(inputs: F32, matrix: F32) -> F32:
    return np.asarray(inputs @ matrix[:-1] + matrix[-1])


@cache
def load_bundled_network() -> SegmenterNetwork:
    return SegmenterNetwork(**read_archive(BUNDLED_MODELS_DIRECTORY / SEGMENTER_FILE).arrays)
