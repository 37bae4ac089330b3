"""Rewrites onnxruntime's QOperator format as QDQ, so that only one int8 format needs lowering."""

from collections.abc import Iterator

from twin.formats.onnx_graph import Node

_MICROSOFT = "com.microsoft."
_UNARY = ("AveragePool", "GlobalAveragePool", "LeakyRelu", "ReduceMean", "Sigmoid", "Softmax")
_FLOAT_OPS = {
    "QLinearConv": "Conv",
    "QLinearMatMul": "MatMul",
    f"{_MICROSOFT}QGemm": "Gemm",
    **{f"{_MICROSOFT}QLinear{op}": op for op in (*_UNARY, "Add", "Mul", "Concat")},
}


def expand_to_qdq(node: Node) -> Iterator[Node]:
    if node.op in (f"{_MICROSOFT}QuantizeLinear", f"{_MICROSOFT}DequantizeLinear"):
        node = node._replace(op=node.op.removeprefix(_MICROSOFT))
    if (op := _FLOAT_OPS.get(node.op)) is None:
        yield node
        return
    padded_inputs, attributes = (*node.inputs, *[""] * 9), dict(node.attributes)

    def make_node(op: str, inputs: tuple[str, ...], name: str, **attributes: int) -> Node:
        return Node(op, node.name, inputs, (f"{node.outputs[0]} {name}",), attributes)

    if op == "Concat":
        operands = [padded_inputs[n : n + 3] for n in range(2, len(node.inputs), 3)]
        output_quantization = padded_inputs[:2]
    elif op in _UNARY:
        operands, output_quantization = [padded_inputs[:3]], padded_inputs[3:5]
    else:
        operands = [padded_inputs[:3], padded_inputs[3:6]]
        output_quantization = padded_inputs[7:9] if op == "Gemm" else padded_inputs[6:8]
    axis = 0 if op == "Conv" or attributes.get("transB") else -1
    dequantize_nodes = [make_node("DequantizeLinear", names, str(n), axis=axis) for n, names in enumerate(operands)]
    if bias := {"Conv": padded_inputs[8], "Gemm": padded_inputs[6]}.get(op):
        yield (scale := make_node("Mul", (padded_inputs[1], padded_inputs[4]), "scale"))
        dequantize_nodes.append(make_node("DequantizeLinear", (bias, *scale.outputs), "bias", axis=-1))
    if op == "Gemm":
        attributes["beta"] = attributes.get("alpha", 1.0)
    if not attributes.get("channels_last", True):
        del attributes["channels_last"]
    yield from dequantize_nodes
    inputs = tuple(dequantize_node.outputs[0] for dequantize_node in dequantize_nodes)
    if output_quantization[0]:
        yield (float_node := make_node(op, inputs, "real", **attributes))
        yield Node("QuantizeLinear", node.name, (*float_node.outputs, *output_quantization), node.outputs, {})
    else:
        yield Node(op, node.name, inputs, node.outputs, attributes)
