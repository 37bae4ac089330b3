"""Log lines that report lost data, such as `# gap: 128 samples` or `OVERRUN`."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

_GAP_KEYWORD = re.compile(
    r"(?<![a-z])(?:gaps?|drop(?:ped|outs?|s)?|lost|miss(?:ed|ing)|over(?:run|flow)s?|underruns?"
    r"|skipped|discontinuity)(?![a-z])",
    re.IGNORECASE,
)
_AMOUNT = re.compile(
    r"(?<![\w.])(?P<at>(?:at|after|from) )?(\d+(?:\.\d+)?) ?(?:[a-z]+ )??(samples?|ms|s)\b"
    r"|(?P<key>samples?|ms)[a-z_ ]{0,10}[=:] ?(\d+)",
    re.IGNORECASE,
)
_ZERO_COUNT = re.compile(
    rf"\b(?:no|0) (?:\w+ )?{_GAP_KEYWORD.pattern}|{_GAP_KEYWORD.pattern}\w* ?[=: ] ?0(?![\w.])", re.IGNORECASE
)


@dataclass(frozen=True)
class Gap:
    """A reported gap. At most one of `sample_count` and `duration_s` is set."""

    line: int
    text: str
    sample_count: int | None = None
    duration_s: float | None = None


def find_reported_gaps(lines: Iterable[tuple[int, str]]) -> list[Gap]:
    """Return the gaps reported in (line number, text) pairs. A count of zero is ignored."""
    gaps = []
    for number, line in lines:
        if len(line) > 200 or not _GAP_KEYWORD.search(line) or _ZERO_COUNT.search(line):
            continue
        text = line.strip()[:60]
        match = next((candidate for candidate in _AMOUNT.finditer(line) if not candidate["at"]), None)
        if match is None:
            gaps.append(Gap(number, text))
            continue
        amount, unit = float(match[2] or match[5]), (match[3] or match["key"]).lower()
        if unit.startswith("sample"):
            gaps.append(Gap(number, text, sample_count=round(amount)))
        else:
            gaps.append(Gap(number, text, duration_s=amount / (1000 if unit == "ms" else 1)))
    return gaps
