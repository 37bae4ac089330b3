import io
import zipfile

import numpy as np
import pytest
from scipy import special

from twin.analysis.classifiers import load_classifier, load_default_model
from twin.core.errors import InputError, InputWarning
from twin.formats.archive import Archive, write_archive
from twin.formats.audio import Audio

TONE = Audio(0.5 * np.sin(2 * np.pi * 100 * np.arange(20_000) / 4000), 4000)


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"format_version": 2}, {}, "format_version 2"),
        ({"features_version": 0}, {}, "features_version is 0"),
        ({"kind": "knn"}, {}, "is damaged"),
        ({}, {"heart.roots": np.array([10**6])}, "inconsistent shapes or indexes"),
        ({}, {"heart.mean": np.array([np.nan])}, "not finite"),
    ],
)
def test_damaged_model_is_rejected(tmp_path, header, arrays, message):
    valid_archive, path = load_default_model().to_archive(), tmp_path / "model.npz"
    write_archive(path, Archive({**valid_archive.header, **header}, {**valid_archive.arrays, **arrays}))
    with pytest.raises(InputError, match=message):
        load_classifier(str(path))


def test_pickled_array_is_rejected(tmp_path):
    content = io.BytesIO()
    np.save(content, np.array([{}]), allow_pickle=True)
    with zipfile.ZipFile(tmp_path / "model.npz", "w") as file:
        file.writestr("header.json", '{"format_version": 1}')
        file.writestr("cepstra.npy", content.getvalue())
    with pytest.raises(InputError, match="not of numbers"):
        load_classifier(str(tmp_path / "model.npz"))


def write_mean_square_model(directory, shape, weights, description=None):
    """Write a network whose outputs are `weights` times the mean square of its input."""
    pytest.importorskip("onnxruntime", reason="needs onnxruntime: the [ml] extra, on Python 3.14")
    onnx = pytest.importorskip("onnx", reason="needs the [ml] extra")
    helper, element_type = onnx.helper, onnx.TensorProto.FLOAT
    graph = helper.make_graph(
        [
            helper.make_node("Mul", ["x", "x"], ["square"]),
            helper.make_node("ReduceMean", ["square"], ["mean"], keepdims=0),
            helper.make_node("Mul", ["mean", "weights"], ["y"]),
        ],
        "net",
        [helper.make_tensor_value_info("x", element_type, shape)],
        [helper.make_tensor_value_info("y", element_type, [1, len(weights)])],
        [helper.make_tensor("weights", element_type, [1, len(weights)], weights)],
    )
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)])
    onnx.save(model, directory / "net.onnx")
    if description is not None:
        (directory / "net.toml").write_text(description)
    return str(directory / "net.onnx")


@pytest.mark.parametrize("shape", [["batch", 8000], [1, 1, "samples"], [1, 4000, 1]])
def test_waveform_model_receives_unscaled_samples(tmp_path, shape):
    description = 'input = "waveform"\nscaling = "none"\nlabels = ["a", "b"]'
    model = load_classifier(write_mean_square_model(tmp_path, shape, [-8, 8], description))
    expected = dict(zip("ab", special.softmax([-1, 1]), strict=True))
    assert model.classify(TONE) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("shape", [[1, 1, 40, "frames"], ["n", 128, 128, 1], [1, 3, 224, 224]])
def test_an_undescribed_image_model_runs_with_a_warning(tmp_path, shape):
    with pytest.warns(InputWarning, match=r"set input, rate_hz and labels in net\.toml"):
        model = load_classifier(write_mean_square_model(tmp_path, shape, [0, 2, -1]))
    expected = special.softmax([0, 2, -1])  # The image has unit variance.
    assert list(model.classify(TONE).values()) == pytest.approx(expected, abs=0.02)
    assert model.labels == ("normal", "abnormal", "artifact")


def test_model_inconsistent_with_its_description_is_rejected(tmp_path):
    file = write_mean_square_model(tmp_path, [1, 800], [1, 2, 3], 'input = "waveform"\nlabels = ["a", "b"]')
    with pytest.raises(InputError, match="3 finite scores for the 2 labels"):
        load_classifier(file).classify(TONE)
    (tmp_path / "net.onnx").write_text("not a network")
    with pytest.raises(InputError, match="as an ONNX model"):
        load_classifier(file)
