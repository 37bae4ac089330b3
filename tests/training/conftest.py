import numpy as np
import pytest
import soundfile

from twin.acoustics.rhythm import HeartSpec
from twin.training.hearts import build_state_intervals, synthesize_heart


@pytest.fixture(scope="session")
def hearts(tmp_path_factory):
    """A labelled directory of ten subjects with beat annotations; half have a loud murmur."""
    directory = tmp_path_factory.mktemp("hearts")
    rows = ["file,label,group,segmentation_file"]
    for n, murmur in enumerate(5 * ["none", "mitral-regurgitation"]):
        spec = HeartSpec(murmur=murmur, murmur_grade=6, rate_bpm=70 + n)
        samples, truth = synthesize_heart(spec, n, 4, 2000)
        soundfile.write(directory / f"{n}.wav", 0.5 * samples / np.abs(samples).max(), 2000)
        annotations = build_state_intervals(truth) + np.array([0, 0, 1])
        np.savetxt(directory / f"{n}.tsv", annotations[annotations[:, 1] < 3.9], "%g", "\t")
        rows.append(f"{n}.wav,{'murmur' if n % 2 else 'normal'},subject {n},{n}.tsv")
    (directory / "labels.csv").write_text("\n".join(rows))
    return directory
