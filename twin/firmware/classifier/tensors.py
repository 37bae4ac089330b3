"""The tensors passed between a classifier's steps, and their allocation in shared RAM arenas."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from twin.compiler.markers import to_bits
from twin.compiler.types import f32, i8, i32, size

# Floats from 2**23 up have no fraction bits, so adding this rounds to the nearest integer, with ties to even.
ROUNDING_BIAS, ROUNDING_BIAS_BITS = 1.5 * 2**23, 0x4B400000


class Arena:
    """An array that is shared by buffers of one dtype, or that holds one constant."""

    def __init__(self, data: NDArray[Any]) -> None:
        self.data = data


@dataclass(eq=False)
class Buffer:
    """The storage of a tensor. `allocate_buffers` sets `arena` and `start`, except for a constant."""

    dtype: np.dtype[Any]
    count: int
    arena: Arena | None = None
    start: int = 0


class Quantization(NamedTuple):
    """Affine quantisation: an int8 value `q` represents `(q - zero_point) * scale`."""

    scale: float
    zero_point: int


@dataclass(frozen=True, eq=False)
class Tensor:
    """A float tensor, or an int8 tensor if it has a `quantization`. Stored values are clamped to `low` and `high`."""

    buffer: Buffer
    shape: tuple[int, ...]
    quantization: Quantization | None = None
    low: float = field(default=-math.inf, kw_only=True)
    high: float = field(default=math.inf, kw_only=True)

    @classmethod
    def create(
        cls, shape: Sequence[int], quantization: Quantization | None = None, dtype: DTypeLike = np.float32
    ) -> Self:
        buffer = Buffer(np.dtype(np.int8 if quantization else dtype), math.prod(shape))
        return cls(buffer, tuple(shape), quantization)

    @classmethod
    def from_constant(cls, values: NDArray[Any]) -> Self:
        data = np.array(values, np.float32).ravel()
        return cls(Buffer(data.dtype, data.size, Arena(data)), values.shape)

    def reshape(self, shape: Sequence[int]) -> Self:
        return replace(self, shape=tuple(shape))

    @property
    def arena(self) -> Arena:
        assert self.buffer.arena is not None
        return self.buffer.arena

    @property
    def start(self) -> int:
        return self.buffer.start

    @property
    def count(self) -> int:
        return self.buffer.count

    @property
    def is_quantized(self) -> bool:
        return self.quantization is not None

    @property
    def scale(self) -> float:
        return self.quantization.scale if self.quantization else 1.0

    @property
    def zero_point(self) -> int:
        return self.quantization.zero_point if self.quantization else 0

    @property
    def has_low(self) -> bool:
        return self.low > -math.inf

    @property
    def has_high(self) -> bool:
        return self.high < math.inf

    @property
    def min_steps(self) -> float:
        return min(max(-128.0 - self.zero_point, self.low / self.scale), 127.0 - self.zero_point)

    @property
    def max_steps(self) -> float:
        return max(min(127.0 - self.zero_point, self.high / self.scale), -128.0 - self.zero_point)

    def load(self, n: size) -> f32:
        if self.is_quantized:
            return f32(i32(self.arena.data[self.start + n]) - self.zero_point) * self.scale
        return f32(self.arena.data[self.start + n])

    def store(self, n: size, value: f32) -> None:
        self.store_scaled(n, value / self.scale if self.is_quantized else value)

    def store_scaled(self, n: size, steps: f32) -> None:
        """Store `steps`, a value already divided by `scale`, at index `n`."""
        if self.is_quantized:
            steps = steps if steps > self.min_steps else self.min_steps
            steps = steps if steps < self.max_steps else self.max_steps
            rounded_bits = i32(to_bits(steps + ROUNDING_BIAS))
            self.arena.data[self.start + n] = i8(rounded_bits - (ROUNDING_BIAS_BITS - self.zero_point))
        else:
            if self.has_low:
                steps = steps if steps > self.low else self.low
            if self.has_high:
                steps = steps if steps < self.high else self.high
            self.arena.data[self.start + n] = steps


class Step(ABC):
    """One operation of a classifier. `run` is written in the firmware subset.

    An `in_place` step reads each element of its first source before it writes the same element of its target, so the
    two can share a buffer.
    """

    in_place = False

    def __init__(self, sources: Sequence[Tensor], target: Tensor, *scratch: Tensor) -> None:
        self.sources, self.target, self.scratch = tuple(sources), target, scratch

    @abstractmethod
    def run(self) -> None: ...


def allocate_buffers(steps: Sequence[Step]) -> list[Arena]:
    """Assign every buffer an arena and an offset, so that buffers overlap only if their lifetimes do not.

    Buffers are allocated in descending size, each at the lowest free offset, as in TensorFlow Lite Micro.
    """
    lifetimes: dict[Buffer, range] = {}
    for step_index, step in enumerate(steps):
        for buffer in (tensor.buffer for tensor in (*step.sources, step.target, *step.scratch)):
            if buffer.arena is None:
                first_index = lifetimes[buffer].start if buffer in lifetimes else step_index
                lifetimes[buffer] = range(first_index, step_index + 1)
    aliases: dict[Buffer, Buffer] = {}
    for step_index, step in enumerate(steps):
        if step.in_place:
            source, target = aliases.get(step.sources[0].buffer, step.sources[0].buffer), step.target.buffer
            is_compatible = (source.dtype, source.count) == (target.dtype, target.count)
            if is_compatible and source in lifetimes and lifetimes[source].stop == step_index + 1:
                aliases[target], lifetimes[source] = source, range(lifetimes[source].start, lifetimes.pop(target).stop)
    arenas = []
    for dtype in dict.fromkeys(buffer.dtype for buffer in lifetimes):
        arena_buffers: list[Buffer] = []
        for buffer in sorted((item for item in lifetimes if item.dtype == dtype), key=lambda item: -item.count):
            lifetime = lifetimes[buffer]
            for occupant in sorted(arena_buffers, key=lambda buffer: buffer.start):
                overlaps = lifetimes[occupant].start < lifetime.stop and lifetime.start < lifetimes[occupant].stop
                if overlaps and occupant.start < buffer.start + buffer.count:
                    buffer.start = max(buffer.start, occupant.start + occupant.count)
            arena_buffers.append(buffer)
        arenas.append(Arena(np.zeros(max(buffer.start + buffer.count for buffer in arena_buffers), dtype)))
        for buffer in arena_buffers:
            buffer.arena = arenas[-1]
    for alias, owner in aliases.items():
        alias.arena, alias.start = owner.arena, owner.start
    return arenas
