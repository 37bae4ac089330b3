import pytest

from twin.core import text
from twin.core.errors import InputError
from twin.formats import audio, sample_log, tables


@pytest.mark.parametrize(
    ("module", "limit", "read"),
    [
        (audio, "MAX_AUDIO_BYTES", audio.read_audio),
        (audio, "MAX_LOADED_SAMPLES", audio.read_audio),
        (sample_log, "MAX_LOG_BYTES", audio.read_audio),
        (tables, "MAX_TABLE_BYTES", tables.read_table),
        (text, "MAX_TOML_BYTES", text.read_toml),
    ],
)
def test_a_file_over_its_size_limit_is_rejected(monkeypatch, tmp_path, module, limit, read):
    path = tmp_path / "large.txt"
    path.write_text("# rate_hz = 4000\n" + "-1\n2\n" * 100)
    monkeypatch.setattr(module, limit, 100)
    with pytest.raises(InputError, match=r"large\.txt .*over the limit"):
        read(path)
