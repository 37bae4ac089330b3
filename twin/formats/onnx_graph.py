"""Reads an ONNX file into plain data structures, without executing it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from twin.core.errors import InputError, import_optional
from twin.core.text import open_input

_STANDARD_DOMAINS = ("", "ai.onnx")


class Node(NamedTuple):
    """An operator. `op` is prefixed with its domain if that is not the standard one. An omitted input is ""."""

    op: str
    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: Mapping[str, Any]


class Port(NamedTuple):
    """An input or output of the graph. A dynamic dimension has size 0."""

    name: str
    is_float: bool
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Graph:
    nodes: tuple[Node, ...]
    constants: Mapping[str, NDArray[Any]]
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    opset: int
    metadata: Mapping[str, str]


def read_graph(path: Path) -> Graph:
    onnx = import_optional("onnx", "ml", "An ONNX network on the device")
    with open_input(path, regular=True) as file:
        content = file.read()
    try:
        model = onnx.load_model_from_string(content)
        # onnx rejects external data outside the model's directory.
        onnx.load_external_data_for_model(model, str(path.parent))
        return _convert_graph(onnx, model)
    except Exception as error:  # The errors of protobuf and onnx share no other base.
        raise InputError(f"Cannot open {path} as an ONNX model: {error}. Export it again.") from error


def _convert_graph(onnx: Any, model: Any) -> Graph:
    def convert_attribute(attribute: Any) -> Any:
        value = onnx.helper.get_attribute_value(attribute)
        if isinstance(value, onnx.TensorProto):
            return onnx.numpy_helper.to_array(value)
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def convert_port(value: Any) -> Port:
        tensor_type = value.type.tensor_type
        shape = tuple(max(0, dimension.dim_value) for dimension in tensor_type.shape.dim)
        return Port(value.name, tensor_type.elem_type == onnx.TensorProto.FLOAT, shape)

    graph = model.graph
    if not (graph.node and graph.output and all(node.output for node in graph.node)):
        raise ValueError("its graph has no nodes or no outputs")
    constants = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}
    nodes = (
        Node(
            node.op_type if node.domain in _STANDARD_DOMAINS else f"{node.domain}.{node.op_type}",
            node.name or node.output[0],
            tuple(node.input),
            tuple(node.output),
            {attribute.name: convert_attribute(attribute) for attribute in node.attribute},
        )
        for node in graph.node
    )
    return Graph(
        tuple(nodes),
        constants,
        tuple(convert_port(value) for value in graph.input if value.name not in constants),
        tuple(map(convert_port, graph.output)),
        max((opset.version for opset in model.opset_import if opset.domain in _STANDARD_DOMAINS), default=1),
        {entry.key: entry.value for entry in model.metadata_props},
    )
