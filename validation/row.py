"""One comparison of a simulated value with an external reference value."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

Range = tuple[float, float]
RowKind = Literal["prediction", "calibration", "loose", "score"]
"""The type of evidence that a row provides.

prediction: measured on hardware, and no constant or condition was tuned to match it.
calibration: the reference value was an input of the model, or influenced one.
loose: the result depends on assumptions made with the reference value known, or the setups differ.
score: a shipped model on held-out recordings, compared with the project's target.
"""


@dataclass(frozen=True)
class Row:
    """`expected` is a value or a range, of which one end may be infinite.

    `actual` is None if the twin produces no value, as for a device that does not start.
    A calibration or score passes if `actual` is within `tolerance` (in `unit`) plus `tolerance_pct` of `expected`;
    `miss_reason` explains a failure. The other kinds have no pass or fail status, which removes the incentive to
    tune
    the twin to them. `note` is always printed.
    """

    title: str
    source: str
    expected: float | Range
    actual: float | None
    unit: str
    kind: RowKind
    _: KW_ONLY
    tolerance: float = 0
    tolerance_pct: float = 0
    miss_reason: str = ""
    note: str = ""
    range_90: Range | None = None
    """The 90 % interval that the twin reports with `actual`."""

    @property
    def nearest_expected(self) -> float:
        """`expected`, or the point of its range that is nearest to `actual`."""
        if isinstance(self.expected, tuple):
            return min(max(self.actual or 0, self.expected[0]), self.expected[1])
        return self.expected

    @property
    def error(self) -> float:
        """`actual` minus `nearest_expected`; infinite if `actual` is None or NaN."""
        if self.actual is None or math.isnan(self.actual):
            return math.inf
        return self.actual - self.nearest_expected

    @property
    def error_pct(self) -> float:
        return 100 * self.error / abs(self.nearest_expected)

    @property
    def is_within_tolerance(self) -> bool:
        return abs(self.error) <= self.tolerance + abs(self.nearest_expected) * self.tolerance_pct / 100

    @property
    def is_miss(self) -> bool:
        return self.kind in ("calibration", "score") and not self.is_within_tolerance
