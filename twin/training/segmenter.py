"""Training the segmenter's network. Importing this needs torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.random import Generator
from torch import nn

from twin.analysis.bands import BAND_COUNT, FRAME_RATE_HZ, compute_contrasts, compute_reference_power
from twin.analysis.hsmm import DIASTOLE, GAP, S1, STATE_COUNT, SYSTOLE
from twin.analysis.network import DILATIONS, SegmenterNetwork
from twin.core.arrays import F32, I64
from twin.training.noises import draw_log_uniform

UNLABELLED = -1

_CHANNEL_COUNT = 32
_BATCH_SIZE = 24
_CROP_FRAMES = 6 * FRAME_RATE_HZ


@dataclass(frozen=True)
class SegmenterExample:
    """The band power of several augmented `variants` of one recording, and the state of each frame."""

    variants: Sequence[F32]
    states: I64

    @cached_property
    def labelled_frames(self) -> I64:
        return np.flatnonzero(self.states != UNLABELLED)

    @cached_property
    def mean_frames(self) -> list[float]:
        """The mean length of each cardiac state."""
        starts = self.states[np.flatnonzero(np.diff(self.states, prepend=UNLABELLED))]
        return [np.sum(self.states == s) / max(1, np.sum(starts == s)) for s in range(4)]


def _draw_time_scales(example: SegmenterExample, rng: Generator) -> F32:
    """Return each frame's time-scale factor: near 1, or in 45 % of draws scaled to a random heart rate.

    The S1-to-S2 time scales as the cycle to the power 0.55, so diastole absorbs most of the change.
    """
    time_scales = np.full(len(example.states), draw_log_uniform(rng, 0.85, 1.2), np.float32)
    s1, systole, s2, diastole = example.mean_frames
    if min(example.mean_frames) == 0 or rng.random() < 0.55:
        return time_scales
    cycle_frames = s1 + systole + s2 + diastole
    ratio = np.clip(60 * FRAME_RATE_HZ / draw_log_uniform(rng, 35, 220) / cycle_frames, 0.45, 2.2)
    systole_scale = ratio**0.55 * draw_log_uniform(rng, 0.9, 1.1)
    time_scales[:] = systole_scale
    diastole_frames = max(4, ratio * cycle_frames - systole_scale * (cycle_frames - diastole))
    time_scales[example.states == DIASTOLE] = diastole_frames / diastole
    return time_scales


def _build_band_shift_matrix(band_shift: float) -> F32:
    """Return the matrix that shifts a spectrum up by `band_shift` bands, to emulate a different sensor."""
    source = np.clip(np.arange(BAND_COUNT) - band_shift, 0, BAND_COUNT - 1)
    return np.asarray(np.maximum(0, 1 - np.abs(np.arange(BAND_COUNT)[:, None] - source)), np.float32)


def _draw_augmented_crop(
    example: SegmenterExample, noises: Sequence[SegmenterExample], rng: Generator
) -> tuple[F32, I64]:
    ends = np.cumsum(_draw_time_scales(example, rng))
    centre = ends[rng.choice(example.labelled_frames)]
    frame_count = _CROP_FRAMES if rng.random() < 0.85 else int(rng.integers(150, _CROP_FRAMES))
    start = np.clip(centre - frame_count / 2, 0, max(0, ends[-1] - frame_count))
    frame_count = min(frame_count, int(ends[-1]))
    positions = np.interp(start + np.arange(frame_count) + 1, ends, np.arange(len(ends)))
    power = example.variants[int(rng.integers(len(example.variants)))]
    lower_indexes, fraction = positions.astype(int), (positions % 1).astype(np.float32)[:, None]
    power = (1 - fraction) * power[lower_indexes] + fraction * power[np.minimum(lower_indexes + 1, len(power) - 1)]
    states = example.states[np.round(positions).astype(int)]
    if rng.random() < 0.35:
        power = power @ _build_band_shift_matrix(rng.uniform(-1, 3.5))
    # Either S1 or S2 may be louder, depending on the auscultation site.
    balance_gains = np.where(np.isin(states, (S1, SYSTOLE)), np.exp(rng.normal(0, 0.5)), 1)
    power *= np.convolve(balance_gains, np.ones(9) / 9, "same")[:, None]
    if rng.random() < 0.4:
        noise_power = noises[int(rng.integers(len(noises)))].variants[0]
        noise_power = np.resize(np.roll(noise_power, rng.integers(len(noise_power)), axis=0), power.shape)
        power_ratio = compute_reference_power(power) / compute_reference_power(noise_power)
        power += noise_power * (power_ratio * draw_log_uniform(rng, 0.003, 0.5))
    if rng.random() < 0.1:
        dropout = slice(dropout_start := rng.integers(frame_count), dropout_start + rng.integers(50, 250))
        power[dropout], states[dropout] = 0, GAP
    padding = (0, _CROP_FRAMES - frame_count)
    return np.pad(compute_contrasts(power), (padding, (0, 0))), np.pad(states, padding, constant_values=UNLABELLED)


class _TorchSegmenter(nn.Module):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self.input_conv = nn.Conv1d(BAND_COUNT + 1, _CHANNEL_COUNT, 2, stride=2)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(_CHANNEL_COUNT, _CHANNEL_COUNT, 3, padding=step, dilation=step, bias=False),
                nn.BatchNorm1d(_CHANNEL_COUNT),
            )
            for step in DILATIONS
        )
        self.output_conv = nn.Conv1d(_CHANNEL_COUNT, 2 * STATE_COUNT, 1)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        """Map (batch, frame, channel) `inputs` to (batch, frame, state) logits."""
        activations = self.input_conv(inputs.transpose(1, 2)).relu()
        for block in self.blocks:
            activations = activations + block(activations).relu()
        return self.output_conv(activations).transpose(1, 2).reshape(len(inputs), -1, STATE_COUNT)


def _to_weight_matrix(convolution: nn.Conv1d) -> F32:
    weights = convolution.weight.detach().permute(2, 1, 0).flatten(0, 1)
    return np.vstack([weights.numpy(), convolution.bias.detach().numpy()])


class Trainer:
    """Trains the segmenter's network. Each call of `fit` continues from the previous weights."""

    def __init__(self, rng: Generator):
        torch.manual_seed(int(rng.integers(2**31)))
        self.model = _TorchSegmenter()
        self._rng = rng

    def fit(
        self,
        heart_pools: Sequence[tuple[float, Sequence[SegmenterExample]]],
        noises: Sequence[SegmenterExample],
        step_count: int,
    ) -> SegmenterNetwork:
        """Train on (weight, examples) `heart_pools`, sampled in proportion to weight; `noises` has weight 0.2."""
        weights, pools = zip(*heart_pools, (0.2, noises), strict=True)
        rng, probabilities = self._rng, np.array(weights) / sum(weights)
        optimiser = torch.optim.AdamW(self.model.parameters(), weight_decay=0.05, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 6e-3, step_count, pct_start=0.15)
        self.model.train()
        for _ in range(step_count):
            batch_pools = (pools[n] for n in rng.choice(len(pools), _BATCH_SIZE, p=probabilities))
            crops = [_draw_augmented_crop(pool[int(rng.integers(len(pool)))], noises, rng) for pool in batch_pools]
            inputs, states = (torch.from_numpy(np.stack(arrays)) for arrays in zip(*crops, strict=True))
            scores = self.model(inputs).transpose(1, 2)
            loss = nn.functional.cross_entropy(scores, states, ignore_index=UNLABELLED)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
        self.model.eval()
        blocks = [_to_weight_matrix(nn.utils.fuse_conv_bn_eval(*block)) for block in self.model.blocks]
        input_layer, output_layer = _to_weight_matrix(self.model.input_conv), _to_weight_matrix(self.model.output_conv)
        return SegmenterNetwork(input_layer, np.stack(blocks), output_layer)
