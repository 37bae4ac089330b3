"""The entry point of `twin train`. It validates the request before any long-running work."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from twin.analysis.beats import BEATS_FILE
from twin.analysis.classifiers.default import CLASSIFIER_FILE
from twin.analysis.network import SEGMENTER_FILE
from twin.core.errors import InputError, import_optional
from twin.core.files import stage_file, stage_outputs
from twin.core.settings import validate_settings
from twin.firmware.classifier.knn import NeighbourSpec
from twin.training.folds import HeldOutScores
from twin.training.labelled import read_labelled_recordings
from twin.training.neighbours import train_neighbours


def train_model(
    kind: str,
    directories: Sequence[Path],
    output_path: Path,
    settings: Mapping[str, Any],
    merge_labels: bool,
    seed: int,
    report_progress: Callable[[str], None],
) -> dict[str, HeldOutScores]:
    """Train a model of `kind`, write it to `output_path`, and return its held-out scores by data set."""
    if kind in ("default", "device") and len(directories) > 1:
        raise InputError(
            f"--kind {kind} takes one directory, not {len(directories)}. Give the parent of the data sets."
        )
    if kind == "default":
        from twin.training.default import DefaultSpec, train_default_models

        default_spec = validate_settings(DefaultSpec, settings, "--set")
        with stage_outputs(output_path, (SEGMENTER_FILE, CLASSIFIER_FILE, BEATS_FILE)) as staging_directory:
            return train_default_models(directories[0], default_spec, staging_directory, seed, report_progress)
    suffix = ".npz" if kind == "knn" else ".onnx"
    if output_path.is_dir() or (output_path.suffix.lower() == ".onnx") != (kind != "knn"):
        raise InputError(f"--out {output_path} is not a valid file name for a {kind} model. Name it *{suffix}.")
    if kind != "knn":
        # onnxruntime is first: where it has no build, advice to install the others would not help.
        for module in ("onnxruntime", "torch", "onnx", "onnxscript"):
            import_optional(module, "train", "Training a CNN")
    with stage_file(output_path) as model_path:
        recordings = read_labelled_recordings(directories, merge_labels)
        if kind == "knn":
            spec = validate_settings(NeighbourSpec, settings, "--set")
            return train_neighbours(recordings, spec, model_path, seed, report_progress)
        if kind == "device":
            from twin.training.device_network import train_device_network

            return train_device_network(directories[0], settings, model_path, seed, report_progress)
        from twin.training.cnn import CnnSpec, train_cnn

        return train_cnn(recordings, validate_settings(CnnSpec, settings, "--set"), model_path, seed, report_progress)
