"""The state of graph lowering: the tensor or constant bound to each name, and the steps emitted so far."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twin.firmware.classifier.tensors import Quantization, Step, Tensor
from twin.formats.onnx_graph import Node

MAX_TENSOR_VALUES = 2**24


class QuantizedConstant(NamedTuple):
    """A quantised constant before DequantizeLinear. `scale` and `zero_point` broadcast to the shape of `levels`."""

    levels: NDArray[Any]
    scale: NDArray[Any]
    zero_point: NDArray[Any]


class Operator:
    """A graph node whose attributes are removed from `unread` as they are read, to detect unsupported ones."""

    def __init__(self, node: Node) -> None:
        self.op, self.name, self.outputs = node.op, node.name, node.outputs
        self.inputs, self.unread = node.inputs, dict(node.attributes)
        self.result = node.outputs[0]
        """The name of the node's output, or of the output of the last node fused into it."""

    def get_input(self, index: int) -> str:
        return self.inputs[index] if index < len(self.inputs) else ""

    def pop_attribute(self, attribute: str, default: Any = None) -> Any:
        return self.unread.pop(attribute, default)

    def accept_attributes(self, **values: Any) -> None:
        """Mark each named attribute as read if it has the specified value."""
        for attribute, value in values.items():
            if self.unread.get(attribute, value) == value:
                self.pop_attribute(attribute)


class GraphBuilder:
    """Collects the steps of a graph. `integer_dtypes` has the names whose type in the graph is int8 or uint8."""

    def __init__(self, operators: Sequence[Operator], output_name: str, opset: int) -> None:
        self.opset = opset
        self.steps: list[Step] = []
        self.tensors: dict[str, Tensor] = {}
        self.constants: dict[str, NDArray[Any]] = {}
        self.quantized_constants: dict[str, QuantizedConstant] = {}
        self.integer_dtypes: dict[str, np.dtype[Any]] = {}
        self.fused_operators: list[Operator] = []
        self._readers: dict[str, list[Operator | None]] = defaultdict(list, {output_name: [None]})
        for operator in operators:
            for name in operator.inputs:
                self._readers[name].append(operator)

    def is_read(self, name: str) -> bool:
        return bool(name and self._readers[name])

    def get_tensor(self, name: str) -> Tensor:
        return self.tensors.get(name) or Tensor.from_constant(self.get_constant(name))

    def get_source(self, operator: Operator) -> Tensor:
        """Return the first input of `operator`."""
        return self.get_tensor(operator.get_input(0))

    def get_constant(self, name: str, default: Any = None) -> NDArray[Any]:
        if not name and default is not None:
            return np.asarray(default)
        if name not in self.constants:
            problem = "must be a constant" if name in self.tensors else "is missing"
            raise ValueError(f"its input {name!r} {problem}")
        return self.constants[name]

    def get_constant_input(self, operator: Operator, index: int, default: Any = None) -> NDArray[Any]:
        """Return the constant at input `index` of `operator`, or `default` if that input is omitted."""
        return self.get_constant(operator.get_input(index), default)

    def read_integer_list(self, operator: Operator, attribute: str, index: int) -> list[int] | None:
        """Return the integers of input `index` (newer opsets) or `attribute` (older opsets), or None if absent."""
        name = operator.get_input(index)
        values = self.get_constant(name) if name else operator.pop_attribute(attribute)
        return None if values is None else [int(value) for value in np.ravel(values)]

    def find_fusable_successor(self, operator: Operator, *ops: str) -> Operator | None:
        """Return the only consumer of `operator` if it is one of `ops` and its other inputs are constants."""
        readers = self._readers[operator.result]
        if len(readers) == 1 and (reader := readers[0]) and reader.op in ops:
            other_inputs = set(reader.inputs) - {"", operator.result}
            return reader if other_inputs <= self.constants.keys() else None
        return None

    def merge_successor(self, operator: Operator, successor: Operator) -> None:
        self.fused_operators.append(successor)
        operator.result = successor.result

    def read_clip_limits(self, clip: Operator) -> tuple[float, float]:
        if clip.op == "Relu":
            return 0.0, math.inf
        low = self.get_constant_input(clip, 1, clip.pop_attribute("min", -math.inf))
        return low.item(), self.get_constant_input(clip, 2, clip.pop_attribute("max", math.inf)).item()

    def read_integer_dtype(self, operator: Operator) -> np.dtype[Any]:
        """Return the output dtype of the QuantizeLinear `operator`."""
        default_dtype = {0: np.uint8, 2: np.uint8, 3: np.int8}.get(operator.pop_attribute("output_dtype", 0))
        if operator.get_input(2):
            return self.get_constant_input(operator, 2).dtype
        if default_dtype is None:
            raise ValueError("its output_dtype is neither int8 nor uint8")
        return np.dtype(default_dtype)

    def read_quantization(self, operator: Operator, dtype: np.dtype[Any]) -> Quantization:
        """Return the operator's quantisation. uint8 is stored losslessly as int8, with the zero point minus 128."""
        scale, zero = self.get_constant_input(operator, 1), self.get_constant_input(operator, 2, 0)
        operator.pop_attribute("axis")
        operator.accept_attributes(block_size=0, saturate=1, precision=0)
        if dtype not in (np.int8, np.uint8):
            raise ValueError(f"activations of {dtype} are not supported, only of int8 and uint8")
        if scale.size != 1 or not 0 < scale.item() < math.inf:
            raise ValueError("an activation must have a single, positive scale")
        return Quantization(float(scale.item()), int(zero.item()) - 128 * (dtype == np.uint8))

    def create_tensor(self, shape: Sequence[int], quantization: Quantization | None = None) -> Tensor:
        if min(shape, default=1) < 1 or math.prod(shape) > MAX_TENSOR_VALUES:
            raise ValueError(f"its output of shape {list(shape)} must hold between 1 and {MAX_TENSOR_VALUES:,} values")
        return Tensor.create(shape, quantization)

    def create_output(
        self, operator: Operator, shape: Sequence[int], limits: tuple[float, float] | None = None
    ) -> Tensor:
        """Create the output tensor of `operator`, fusing a following Relu or Clip and a following QuantizeLinear."""
        if not limits and (clip := self.find_fusable_successor(operator, "Relu", "Clip")):
            self.merge_successor(operator, clip)
            limits = self.read_clip_limits(clip)
        quantization = None
        if quantiser := self.find_fusable_successor(operator, "QuantizeLinear"):
            self.merge_successor(operator, quantiser)
            dtype = self.integer_dtypes[operator.result] = self.read_integer_dtype(quantiser)
            quantization = self.read_quantization(quantiser, dtype)
        low, high = limits or (-math.inf, math.inf)
        output = replace(self.create_tensor(shape, quantization), low=float(low), high=float(high))
        self.tensors[operator.result] = output
        return output

    def bind_output(self, operator: Operator, output: Tensor) -> Tensor:
        """Bind `output` to the result of an `operator` that only selects or moves elements, preserving its type."""
        self.tensors[operator.result] = output
        if (source := operator.inputs[0]) in self.integer_dtypes:
            self.integer_dtypes[operator.result] = self.integer_dtypes[source]
        return output
