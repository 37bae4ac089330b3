"""Parse bytes printed as hex on a debug console, among timestamps, tags and other messages.

The format is inferred from the dump: first the notation that matches the most bytes, then the line prefixes that
precede those bytes. All other lines are ignored.
"""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from twin.core.errors import InputError
from twin.core.text import warn_input
from twin.receiver.captures.lc3_file import MAGIC

_BYTE = "[0-9a-f]{2}"
_START, _END = r"(?<![\w.])", r"(?!\w|\.\d)"
_NOTATIONS = {
    name: re.compile(pattern, re.IGNORECASE | re.ASCII)
    for name, pattern in {
        "marked": rf"(?:(?:{_START}0|\\)x[0-9a-f]{{1,2}}{_END}[ \t,;]*+)++",
        "spaced": rf"{_START}{_BYTE}{_END}(?:[ \t,;]++{_BYTE}{_END})*+",
        "joined": rf"{_START}{_BYTE}(?:[:-]{_BYTE}{_END})*+{_END}",
        "packed": rf"{_START}(?:0x)?(?:(?:{_BYTE})++ (?=[0-9a-f]++{_END}))*+[0-9a-f]{{2,}}+{_END}",
    }.items()
}
# Text that could be mistaken for bytes: ANSI colour codes, dates and times, named counts, and comments.
_NOT_BYTES = re.compile(
    r"\x1b\[[\d;]*[a-z]"
    r"|(?<![\w:])(?:[\d/.-]{5,10}[ T])?\d\d?:\d\d:\d\d(?:[.,]\d++)*+(?!:?\w)"
    r"|\b(?:len|length|size|seq|n|t) ?= ?\d++\b|/\*[^*]*+\*/|[^\t -~]",
    re.IGNORECASE | re.ASCII,
)
_XXD = re.compile(r"^[0-9a-f]{8}: ((?:[0-9a-f]++ )++)(?: .*)?$", re.IGNORECASE)
_NUMBER = re.compile(r"[0-9a-f]++", re.IGNORECASE)
_SAMPLED_LINES = 400
_SAMPLED_CHARACTERS = 2000


@dataclass(frozen=True)
class HexDump:
    """`lines` contains the bytes of each data line; `ignored_line_count` counts the other lines."""

    lines: list[bytes]
    ignored_line_count: int
    is_unambiguous: bool
    """False if the text could also be read as decimal numbers."""
    has_multibyte_words: bool


def parse_hex_dump(text: str) -> HexDump:
    lines = [_strip_non_data(line) for line in text.split("\n") if line.strip()]
    notation = _detect_notation(lines)
    runs = _strip_line_counters([run for line in lines if (run := _find_longest_run(line, notation))])
    rows = [(prefix, _to_bytes(digits, notation)) for prefix, digits in runs]
    prefixes = _find_data_prefixes(rows)
    data_lines = [row for prefix, row in rows if prefix in prefixes and row]
    digits = b"".join(data_lines[:_SAMPLED_LINES]).hex()
    has_hex_letters = 20 * sum(map(str.isalpha, digits)) > len(digits) >= 16
    word_lengths = Counter(len(word) for _, run in runs[:_SAMPLED_LINES] for word in run.split())
    return HexDump(
        data_lines,
        len(lines) - len(data_lines),
        is_unambiguous=has_hex_letters or (notation == "marked" and bool(data_lines)),
        has_multibyte_words=notation == "packed" and 2 * (word_lengths[4] + word_lengths[8]) > word_lengths.total(),
    )


def validate_hex_dump(dump: HexDump, text: str, path: Path) -> None:
    """Raise `InputError` if the dump's format loses bytes, and warn if their order is ambiguous."""
    if re.search(r"^\*\s*\n[0-9a-f]{6,8}\b", text, re.MULTILINE):
        raise InputError(f"{path} has a * in place of repeated lines. Dump it again with `hexdump -Cv`.")
    sample = text[: _SAMPLED_LINES * 200]
    single_digits = re.findall(r"(?<=[0-9a-f]{2}[ ,])[0-9a-f](?=[ ,][0-9a-f]{2}\b)", sample, re.IGNORECASE)
    if len(single_digits) > 4 and 200 * len(single_digits) > len(sample):
        raise InputError(
            f'{path} has single-digit bytes, which are indistinguishable from other numbers. Print bytes with "%02X".'
        )
    if not dump.lines:
        raise InputError(f'{path} has no bytes in hex. Print each byte with "%02X ".')
    if dump.has_multibyte_words:
        warn_input(
            f"{path} has multi-byte words, which were read in the order printed. If they "
            "are little-endian numbers, print single bytes instead."
        )


def _strip_non_data(line: str) -> str:
    if columns := _XXD.match(line):
        return columns[1].replace(" ", "")
    return _NOT_BYTES.sub("", line).strip()


def _detect_notation(lines: list[str]) -> str:
    sample = [line[:_SAMPLED_CHARACTERS] for line in lines[:: len(lines) // _SAMPLED_LINES + 1]]
    matched_bytes = {
        name: sum(len(_to_bytes(run[1], name)) for line in sample if (run := _find_longest_run(line, name)))
        for name in _NOTATIONS
    }
    # Spaced bytes also match the packed notation, which would include a preceding address.
    return max(matched_bytes, key=lambda name: matched_bytes[name] * (0.6 if name == "packed" else 1))


def _find_longest_run(line: str, notation: str) -> tuple[str, str] | None:
    """Return the prefix of `line`, with every number replaced by 0, and its longest run of hex bytes."""
    runs = list(_NOTATIONS[notation].finditer(line))
    if not runs:
        return None
    run = max(reversed(runs), key=lambda match: len(match[0]))
    prefix = _NUMBER.sub(lambda word: word[0] if word[0].isalpha() else "0", line[: run.start()])
    prefix = "".join(prefix.split())
    return "" if prefix.endswith("{") else prefix, run[0]


def _strip_line_counters(runs: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Move line counters into the prefix: `frame 9 4E 10` shows that 10 in `frame 10 4E 10` is a counter."""
    prefix_counts = Counter(prefix for prefix, digits in runs if len(digits) > 8)
    corrected_runs = []
    for prefix, digits in runs:
        first_word, _, remainder = digits.partition(" ")
        is_counter = prefix_counts[prefix + "0"] >= 5 and first_word.isdigit()
        corrected_runs.append((prefix + "0", remainder) if is_counter else (prefix, digits))
    return corrected_runs


def _to_bytes(digits: str, notation: str) -> bytes:
    if notation == "marked":
        return bytes(int(pair, 16) for pair in re.findall(r"(?i)x([0-9a-f]+)", digits))
    digits = re.sub(r"0[xX]|[ \t,;:-]", "", digits)
    return bytes.fromhex(digits[: len(digits) // 2 * 2])


def _find_data_prefixes(rows: list[tuple[str, bytes]]) -> set[str]:
    """Return the prefixes that precede a tenth of all bytes, a line of the typical length, or an `.lc3` header."""
    bytes_by_prefix, bytes_by_length = Counter[str](), Counter[int]()
    for prefix, row in rows:
        bytes_by_prefix[prefix] += len(row)
        bytes_by_length[len(row)] += len(row)
    typical_length = max(bytes_by_length, key=bytes_by_length.__getitem__, default=0)
    total_bytes = bytes_by_prefix.total()
    return {
        prefix
        for prefix, row in rows
        if 10 * bytes_by_prefix[prefix] >= total_bytes or len(row) == typical_length > 16 or row.startswith(MAGIC)
    }
