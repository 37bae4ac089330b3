"""`twin train`."""

import json
import sys
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from twin.cli.console import print_rows
from twin.cli.options import JsonOption, parse_assignments


class ModelKind(StrEnum):
    KNN = "knn"
    CNN = "cnn"
    DEFAULT = "default"
    DEVICE = "device"


_DEFAULT_OUTPUTS = {"knn": "knn.npz", "cnn": "cnn.onnx", "default": "models", "device": "heart-network.onnx"}


def train(
    directories: Annotated[
        list[Path],
        typer.Argument(
            metavar="DIRECTORY...", help="Each with a labels.csv (file, label, group), or one subdirectory per class."
        ),
    ],
    kind: Annotated[
        ModelKind,
        typer.Option(
            help="MFCC, DTW and nearest neighbours; a residual CNN, written as ONNX; or, from "
            "a directory that holds the public data sets, the shipped models of the analysis or the "
            "shipped network for a device."
        ),
    ] = ModelKind.KNN,
    out: Annotated[Path | None, typer.Option(metavar="PATH", help="Model file. Default: in twin-out/.")] = None,
    merge_labels: Annotated[
        bool, typer.Option("--merge-labels", help="Reduce the labels to normal, abnormal and artifact.")
    ] = False,
    assignments: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting, such as neighbours=3.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**31 - 1, help="Random seed for splits and training.")] = 1,
    as_json: JsonOption = False,
) -> None:
    """Train a classifier on labelled recordings, and score it on subjects that it has not seen."""
    from twin.analysis.analyser import DISCLAIMER
    from twin.training.command import train_model

    out = out or Path("twin-out") / _DEFAULT_OUTPUTS[kind]
    settings, report_progress = parse_assignments(assignments), partial(print, file=sys.stderr)
    scores = train_model(kind.value, directories, out, settings, merge_labels, seed, report_progress)
    if as_json:
        serialized_scores = {name: score.model_dump() for name, score in scores.items()}
        print(json.dumps({"model": str(out), "scores": serialized_scores}, indent=2))
        return
    rows = [("Data", "Recordings", "Balanced accuracy", "95 % interval", "Recall")]
    for name, score in scores.items():
        interval_text = "-" if score.low is None else f"{score.low:.2f} to {score.high:.2f}"
        recall_text = ", ".join(f"{label} {recall:.2f}" for label, recall in score.recall.items())
        rows.append((name, str(score.recordings), f"{score.balanced_accuracy:.3f}", interval_text, recall_text))
    print_rows(rows, indent=0)
    print(f"Scored on unseen subjects; `unknown` counts as wrong. {DISCLAIMER}")
    usage_hint = "" if kind is ModelKind.DEFAULT else " Use it with `twin analyze --model`."
    print(f"Wrote {out}.{usage_hint}")
