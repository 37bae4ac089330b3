"""Notifications in the text logs of phone apps and Linux tools.

nRF Connect logs each value twice: raw with its characteristic, and then as the app decoded it.
Only the first is read.
"""

import re

from twin.formats.bluetooth.att import AttributeValue
from twin.formats.log_timestamps import parse_timestamps_s

_BYTES = r"(?P<bytes>[0-9A-Fa-f][0-9A-Fa-f :-]*+)"
_LOG_PATTERNS = {
    name: re.compile(pattern)
    for name, pattern in {
        "nRF Connect log": r"(?:Notification|Indication) received from (?P<source>[\w-]++), "
        rf"value: (?:\(0x\) |0x){_BYTES}",
        "nRF Connect for iOS log": r"Updated Value of Characteristic (?P<source>.{1,80}?) to "
        rf"(?:0x)?{_BYTES}(?![\w/])",
        "gatttool log": r"(?:Notification|Indication) ++handle = (?P<source>0x\w{4}) value: " + _BYTES,
        "bluepy log": rf"Notification: (?P<source>[\w ]{{1,40}}): b?'?{_BYTES}'? *+$",
    }.items()
}
_SAMPLED_LINES = 20_000


def detect_app_log(text: str) -> str | None:
    """Return the name of the log format of `text`, or None if it is not recognised."""
    lines = text.split("\n", _SAMPLED_LINES)[:_SAMPLED_LINES]
    candidate_lines = [line for line in lines if "cation" in line or "Updated" in line]
    for name, pattern in _LOG_PATTERNS.items():
        match_count = sum(bool(pattern.search(line)) for line in candidate_lines[: _SAMPLED_LINES // 20])
        # A few matching lines in another type of log are not enough.
        if match_count and (match_count >= 20 or 50 * match_count >= len(lines)):
            return name
    return None


def read_app_log(text: str) -> tuple[str, list[AttributeValue]]:
    log_name = detect_app_log(text) or ""
    matches = [match for line in text.split("\n") if (match := _LOG_PATTERNS[log_name].search(line))]
    timestamps_s = parse_timestamps_s([match.string[: match.start()] for match in matches])
    times_s = [None] * len(matches) if timestamps_s is None else timestamps_s.tolist()
    values = []
    for match, time_s in zip(matches, times_s, strict=True):
        data = _parse_hex(match["bytes"])
        values.append(AttributeValue(match["source"], data, len(data or b""), time_s))
    return log_name, values


def _parse_hex(hex_text: str) -> bytes | None:
    digits = re.sub("[ :-]", "", hex_text)
    return None if len(digits) % 2 else bytes.fromhex(digits)
