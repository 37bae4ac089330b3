import contextlib
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from twin.core.errors import InputError, InputWarning
from twin.core.text import read_text, read_toml

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "file.toml"


@given(
    st.lists(st.text("aé µ=1,Ω", min_size=1), min_size=1),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_unicode_text_round_trips_in_every_encoding(path, words, encoding, end):
    lines = [f"{'key' * len(word)} {word}" for word in words]
    path.write_bytes(end.join(lines).encode(encoding))
    assert read_text(path, 10**6) == "\n".join(lines)


@pytest.mark.parametrize("text", ['a = 1\nname = "5 µA"', "f,°\n1,2\n", "René", "t (µs)", "„Größe“ – 5 €"])
def test_short_western_text_is_read_as_utf8_or_windows_1252(path, text):
    path.write_bytes(text.encode())
    assert read_text(path, 100) == text
    path.write_bytes(text.encode("cp1252"))
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert read_text(path, 100) == text


def test_a_windows_1252_character_after_a_long_ascii_prefix_is_decoded(path):
    path.write_bytes(b"# padding\n" * 30_000 + b'name = "\xb5"')
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert read_toml(path) == {"name": "µ"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04rest", "save it as CSV"),
        (bytes(range(256)), "not text"),
        ("abc".encode("utf-16")[:-1], "UTF-16 text that is truncated"),
        (b"a" * 1001, "limit of 1,000 bytes"),
    ],
    ids=["workbook", "binary", "cut", "large"],
)
def test_a_non_text_file_is_rejected_with_its_type(path, content, message):
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(path, 1000)


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("interval_ms = 7,5", "Expected newline or end of document after a statement"),
        ("kind = \u201cpcm\u201d", "Invalid value"),
        ("a\u00a0= 1", "Expected '=' after a key in a key/value pair"),
        (r'file = "C:\Users\me\a.wav"', "Invalid hex value"),
        ("seed = 2", "Cannot overwrite a value"),
        ("a = [1, 2", "Unclosed array"),
    ],
)
def test_a_toml_error_shows_the_file_line_and_reason(path, line, reason):
    path.write_text(f"seed = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError) as error:
        read_toml(path)
    assert all(part in str(error.value) for part in (str(path), f"{reason} at line 2,", repr(line)))


def test_deeply_nested_toml_is_rejected(path):
    path.write_text("a = " + "[" * 5000)
    with pytest.raises(InputError, match="nested too deeply"):
        read_toml(path)


@given(st.binary() | st.text("a=1,.[]\"'\\\n\r #").map(str.encode))
def test_arbitrary_bytes_give_a_table_or_an_input_error(path, content):
    path.write_bytes(content)
    with warnings.catch_warnings(action="ignore", category=InputWarning), contextlib.suppress(InputError):
        assert isinstance(read_toml(path), dict)
