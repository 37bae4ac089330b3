from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from twin.core.errors import InputError, InputWarning
from twin.receiver.captures.hex_dump import parse_hex_dump, validate_hex_dump

FORMATTERS = [
    lambda row: row.hex(" ").upper(),
    lambda row: row.hex(" ") + " ",
    lambda row: row.hex().upper(),
    lambda row: row.hex(","),
    lambda row: row.hex(":"),
    lambda row: "(0x) " + row.hex("-").upper(),
    lambda row: "0x" + row.hex(),
    lambda row: "".join(f"0x{byte:02X}, " for byte in row),
    lambda row: " ".join(f"0x{byte:x}" for byte in row),
    lambda row: f"{row.hex(' ')} ({len(row)} bytes)",
]
PREFIXES = [
    "",
    "12:34:{s:02}.{n:03} -> ",
    "2026-03-14 12:34:{s:02} ",
    "[00:00:{s:02}.{n:03},000] <inf> audio: ",
    "\x1b[0;32mI ({n}) LC3: ",
    "Frame {n}: ",
    "frame {n} ",
    "enc[{n}] len=40 ",
    "data=",
]
NON_DATA_LINES = [
    "Boot OK, battery 87 %",
    "MAC: 24:6f:28:aa:bb:cc",
    "I (312) cpu_start: ELF file SHA256: 5c3a9f0e12345678",
    "a bad face",
    "heap 12 34",
]


def generate_random_rows(seed, count=30, size=40):
    return [row.tobytes() for row in np.random.default_rng(seed).integers(0, 256, (count, size), "u1")]


@pytest.mark.parametrize("prefix", PREFIXES)
@pytest.mark.parametrize("formatter_index", range(len(FORMATTERS)))
def test_bytes_round_trip_for_every_notation_and_prefix(prefix, formatter_index):
    rows, format_row, insert_index = (
        generate_random_rows([formatter_index, len(prefix)]),
        FORMATTERS[formatter_index],
        3 * formatter_index,
    )
    lines = [prefix.format(n=n, s=n % 60) + format_row(row) for n, row in enumerate(rows)]
    lines[insert_index:insert_index] = NON_DATA_LINES
    dump = parse_hex_dump("\n".join(lines))
    assert (dump.lines, dump.ignored_line_count, dump.is_unambiguous) == (rows, len(NON_DATA_LINES), True)


def format_ascii_column(row):
    return "".join(chr(byte) if 32 <= byte < 127 else "." for byte in row)


TOOLS = {
    "xxd": lambda at, row: f"{at:08x}: {row.hex(' ', -2):<39}  {format_ascii_column(row)}",
    "xxd -u -g1": lambda at, row: f"{at:08x}: {row.hex(' ').upper():<47}  {format_ascii_column(row)}",
    "hexdump -C": lambda at, row: (
        f"{at:08x}  {row[:8].hex(' '):<23}  {row[8:].hex(' '):<23}  |{format_ascii_column(row)}|"
    ),
    "esp-idf": lambda at, row: (
        f"I ({at}) pcg: 0x{0x3FFB4280 + at:08x}   {row.hex(' '):<47}  |{format_ascii_column(row)}|"
    ),
    "zephyr": lambda at, row: f"{'':30}{row[:8].hex(' '):<23}  {row[8:].hex(' '):<23} |{format_ascii_column(row)}",
    "c array": lambda at, row: (
        "const uint8_t x[] = {" * (at == 0) + "".join(f"0x{b:02x}," for b in row) + f" /* {at} */"
    ),
}


@given(tool=st.sampled_from(sorted(TOOLS)), seed=st.integers(0, 999), size=st.integers(200, 300))
def test_addresses_and_text_columns_are_not_bytes(tool, seed, size):
    content = b"ab cd ef 12 34 5" + generate_random_rows(seed, 1, size)[0]
    lines = [TOOLS[tool](offset, content[offset : offset + 16]) for offset in range(0, len(content), 16)]
    assert b"".join(parse_hex_dump("\n".join(lines)).lines) == content


@given(formatter=st.sampled_from(FORMATTERS[:5]), truncated_count=st.integers(1, 70))
def test_truncated_last_line_gives_a_prefix_of_its_bytes(formatter, truncated_count):
    rows = generate_random_rows(1)
    parsed_bytes = b"".join(parse_hex_dump("\n".join(map(formatter, rows))[:-truncated_count]).lines)
    assert b"".join(rows).startswith(parsed_bytes)
    assert len(parsed_bytes) >= 40 * 30 - truncated_count // 2 - 1


@given(st.text("0123456789abcdefxX \n,:-.|[]{}\\*=\x1b", max_size=300))
def test_any_text_parses(text):
    assert 2 * sum(map(len, parse_hex_dump(text).lines)) <= len(text)


@pytest.mark.parametrize("line", ["{0}", "{0},{1}", "{1} {1} {1}", "ADC: {1}", "{0}\t-1.{1}e-03"])
def test_decimal_logs_are_not_detected_as_hex(line):
    text = "\n".join(line.format(1000 + n, 10 + n % 90) for n in range(300))
    assert not parse_hex_dump(text).is_unambiguous


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("00000000  1c cc 12 00\n*\n00000040  28 00 4e 10", "hexdump -Cv"),
        ("\n".join(" ".join(f"{b:X}" for b in row) for row in generate_random_rows(2)), "%02X"),
        ("nothing here", "no bytes"),
    ],
    ids=["repeats", "unpadded", "none"],
)
def test_lossy_dump_formats_are_rejected(text, message):
    with pytest.raises(InputError, match=message):
        validate_hex_dump(parse_hex_dump(text), text, Path("log.txt"))


def test_multibyte_words_give_a_byte_order_warning():
    text = "\n".join(row.hex(" ", 2) for row in generate_random_rows(3))
    with pytest.warns(InputWarning, match="order printed"):
        validate_hex_dump(parse_hex_dump(text), text, Path("log.txt"))
