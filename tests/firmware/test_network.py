"""The device's kernels for ONNX networks, against onnxruntime."""

import numpy as np
import pytest

from twin.compiler.kernel import CompiledKernel
from twin.core.errors import InputError
from twin.firmware.classifier.network.lowering import lower_graph
from twin.firmware.classifier.tensors import Tensor, allocate_buffers
from twin.formats.onnx_graph import read_graph

onnx = pytest.importorskip("onnx")
runtime = pytest.importorskip("onnxruntime", reason="needs onnxruntime: the [ml] extra, on Python 3.14")
quantization = pytest.importorskip("onnxruntime.quantization")


class NetworkBuilder:
    """Builds a graph layer by layer. A tuple among the inputs is the shape of random weights."""

    def __init__(self, *shape, opset=17):
        self.shape, self.opset, self.last_output, self.nodes, self.weights = shape, opset, "x", [], []
        self.random = np.random.default_rng(1)

    def add_operand(self, operand):
        if isinstance(operand, str):
            return operand
        if isinstance(operand, tuple):
            operand = self.random.normal(0, np.prod(operand[1:] or 9) ** -0.5, operand)
        values = np.asarray(operand)
        values = values.astype(np.float32) if values.dtype.kind == "f" else values
        self.weights.append(onnx.numpy_helper.from_array(values, f"w{len(self.weights)}"))
        return self.weights[-1].name

    def __call__(self, op, *operands, source=None, **attributes):
        inputs = [self.add_operand(operand) for operand in (self.last_output if source is None else source, *operands)]
        self.last_output = f"{op}{len(self.nodes)}"
        self.nodes.append(onnx.helper.make_node(op, inputs, [self.last_output], self.last_output, **attributes))
        return self.last_output

    def add_batch_norm(self, n):
        return self("BatchNormalization", (n,), (n,), (n,), self.random.uniform(0.05, 0.2, n))

    def save(self, path):
        make_value_info, float_type = onnx.helper.make_tensor_value_info, onnx.TensorProto.FLOAT
        ports = [make_value_info("x", float_type, self.shape)], [make_value_info(self.last_output, float_type, None)]
        graph = onnx.helper.make_graph(self.nodes, "test", *ports, self.weights)
        opsets = [onnx.helper.make_opsetid("", self.opset)]
        onnx.save(onnx.helper.make_model(graph, opset_imports=opsets, ir_version=8), path)
        return path


def build_image_network():
    net = NetworkBuilder(1, 2, 13, 18)
    net("Conv", (6, 2, 3, 4), (6,), pads=[1, 0, 2, 1], strides=[1, 2])
    shared_tensor = net("Relu")
    net("Conv", (6, 1, 3, 3), group=6, pads=[2, 1, 2, 1], dilations=[2, 1])
    net("Clip", -0.2, 0.6)
    net("Add", shared_tensor)
    net("MaxPool", kernel_shape=[3, 2], strides=[2, 2], pads=[1, 0, 1, 0], ceil_mode=1)
    net("Conv", (8, 3, 2, 2), (8,), group=2, auto_pad="SAME_LOWER")
    net("LeakyRelu", alpha=0.2)
    net("AveragePool", kernel_shape=[3, 3], pads=[1] * 4, strides=[2, 1], count_include_pad=1)
    net("Flatten")
    net("Gemm", (5, 8 * 4 * 4), (5,), transB=1)
    return net


def build_waveform_network():
    net = NetworkBuilder(1, 1, 200)
    net("Conv", (4, 1, 9), (4,), strides=[3], auto_pad="SAME_UPPER")
    net("Sigmoid")
    net("Pad", [0, 0, 2, 0, 0, 1])
    branch = net("Conv", (5, 4, 3))
    net("Concat", net("Mul", branch), source=branch, axis=1)
    net("GlobalAveragePool")
    net("Reshape", [1, -1])
    net("MatMul", (10, 3))
    net("Add", (3,))
    return net


def build_float_network():
    """Build a network with the remaining operators, some in the patterns that TensorFlow and PyTorch export."""
    net = NetworkBuilder(1, 9, 11, 3)
    net("Transpose", perm=[0, 3, 1, 2])
    net("Conv", (4, 3, 3, 3))
    net.add_batch_norm(4)
    net("PRelu", (4, 1, 1))
    net.add_batch_norm(4)
    net("AveragePool", kernel_shape=[2, 4], strides=[2, 3], pads=[1, 1, 1, 1])
    for op in ("Elu", "HardSwish", "Tanh", "Dropout"):
        image = net(op)
    net("ReduceMax", axes=[1, 3])
    net("Sub", net("HardSigmoid"), source=image)
    image = net("Div", [0.15, 0.2, -0.3])
    net("Gather", [0], source=net("Shape"))
    net("Reshape", net("Concat", [4, -1], axis=0), source=image)
    net("MatMul", (12, 6))
    net("LogSoftmax", axis=1)
    net("Mul", (4, 1))
    net("ReduceMean", axes=[1], keepdims=0)
    net("Gemm", (6, 3), (1, 3), alpha=0.5, beta=2.0)
    net("Softmax")
    return net


def lower_file(path, shape):
    source = Tensor.create(shape)
    steps, output = lower_graph(read_graph(path), source, path.name)
    return source, steps, output, allocate_buffers(steps)


def view_values(tensor):
    return tensor.arena.data[tensor.start : tensor.start + tensor.count].reshape(tensor.shape)


def run_twin_and_onnxruntime(path, shape, count):
    """Return the twin's outputs and onnxruntime's for `count` random inputs, and the twin's output tensor."""
    source, steps, output, _ = lower_file(path, shape)
    kernels = [CompiledKernel(step.run) for step in steps]
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    # Without this, the sums of pairs of products saturate at 16 bits on x86 without VNNI.
    options.add_session_config_entry("session.x64quantprecision", "1")
    session, actual, expected = runtime.InferenceSession(path, options), [], []
    for x in np.random.default_rng(2).normal(size=(count, *shape)).astype(np.float32):
        view_values(source)[...] = x
        for kernel in kernels:
            kernel.call_unchecked()
        actual.append((view_values(output).astype(np.float64) - output.zero_point) * output.scale)
        expected.append(session.run(None, {session.get_inputs()[0].name: x})[0])
    return np.array(actual), np.array(expected), output


def quantize_network(net, directory, **settings):
    inputs = np.random.default_rng(3).normal(size=(40, *net.shape)).astype(np.float32)
    feeds = iter({"x": x} for x in inputs)
    reader = type("Reader", (), {"get_next": lambda _: next(feeds, None)})()
    path = directory / "int8.onnx"
    quantization.quantize_static(net.save(directory / "float.onnx"), path, reader, **settings)
    return path


@pytest.mark.oracle
@pytest.mark.parametrize("build", [build_image_network, build_waveform_network, build_float_network])
def test_floats_match_onnxruntime(build, tmp_path):
    net = build()
    actual, expected, _ = run_twin_and_onnxruntime(net.save(tmp_path / "net.onnx"), net.shape, 5)
    assert expected.std(axis=0).min() > 1e-4
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=2e-6)


@pytest.mark.oracle
@pytest.mark.parametrize("build", [build_image_network, build_waveform_network])
@pytest.mark.parametrize(
    ("form", "activations", "weights", "per_channel"),
    [("QDQ", "QInt8", "QInt8", True), ("QOperator", "QUInt8", "QUInt8", False)],
)
def test_int8_matches_onnxruntime(build, form, activations, weights, per_channel, tmp_path):
    net = build()
    path = quantize_network(
        net,
        tmp_path,
        quant_format=quantization.QuantFormat[form],
        activation_type=quantization.QuantType[activations],
        weight_type=quantization.QuantType[weights],
        per_channel=per_channel,
    )
    actual, expected, output = run_twin_and_onnxruntime(path, net.shape, 100)
    steps = np.abs(actual - expected) / output.scale
    assert output.is_quantized
    assert len(np.unique(expected)) > 15
    assert steps.max() < 1.01
    assert np.mean(steps < 0.01) > 0.99
    layers = lower_file(path, net.shape)[1]
    assert all(layer.weights.dtype == np.int8 for layer in layers if hasattr(layer, "weights"))


@pytest.mark.oracle
def test_int8_average_pool_is_unbiased_and_within_one_step_of_onnxruntime(tmp_path):
    """onnxruntime's own fused and unfused kernels differ in this too."""
    net = NetworkBuilder(1, 3, 40)
    net("Conv", (3, 3, 1))
    net("AveragePool", kernel_shape=[2], strides=[2])
    actual, expected, output = run_twin_and_onnxruntime(quantize_network(net, tmp_path), net.shape, 10)
    assert np.abs(actual - expected).max() < 1.01 * output.scale
    assert abs(np.mean(actual - expected)) < 0.05 * output.scale


def test_activation_buffers_are_reused(tmp_path):
    net = NetworkBuilder(1, 4, 100)
    for _ in range(6):
        net("Conv", (4, 4, 1))
        net.add_batch_norm(4)
        net("Tanh")
    _, steps, _, (arena,) = lower_file(net.save(tmp_path / "net.onnx"), net.shape)
    assert len(steps) == 12
    assert arena.data.size == 2 * 400 + 4  # An input, an output and one window.


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        (lambda net: (net("Erf"), net("LSTM")), "uses Erf, LSTM, which the device has no kernel"),
        (lambda net: net("DynamicQuantizeLinear"), "quantize_static"),
        (lambda net: net("Pad", [0, 0, 1, 0, 0, 1], mode="edge"), "Pad0'.* mode = 'edge'"),
        (lambda net: net("Conv", (2, 2, 3), stride=2), "Conv0'.* attribute stride = 2"),
        (lambda net: net("Conv", (2, 3, 3)), "do not fit 2 channels"),
        (lambda net: net("Conv", (2, 2, 30)), r"shape \[1, 2, -21\]"),
        (lambda net: net("Conv", np.full((2, 2, 1), np.nan)), "not all finite"),
        (lambda net: net("MatMul", net("Transpose", perm=[0, 2, 1]), source="x"), "must be a constant"),
        (lambda net: net("Gather", [0]), "Gather.* on constants and shapes only"),
        (lambda net: net("Reshape", [3, 5]), "Reshape0'.* cannot reshape"),
        (lambda net: net("QuantizeLinear", 0.1, np.int16(0)), "int16"),
    ],
)
def test_unsupported_operator_or_attribute_is_rejected_by_name(layers, message, tmp_path):
    net = NetworkBuilder(1, 2, 8)
    layers(net)
    with pytest.raises(InputError, match=message):
        lower_file(net.save(tmp_path / "net.onnx"), net.shape)


def test_weights_outside_the_model_directory_are_not_read(tmp_path):
    net = NetworkBuilder(1, 4)
    net("MatMul", (4, 2))
    (tmp_path / "weights").write_bytes(net.weights[0].raw_data)
    onnx.external_data_helper.set_external_data(net.weights[0], "../weights")
    net.weights[0].ClearField("raw_data")
    (tmp_path / "model").mkdir()
    with pytest.raises(InputError, match="Cannot open"):
        read_graph(net.save(tmp_path / "model" / "net.onnx"))
