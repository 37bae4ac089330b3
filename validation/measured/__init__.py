"""Audio capture devices with a published mean current, one TOML file per device.

A device is `calibration` if its measurement was an input of a part or influenced one, and `prediction` if it was
held out before the twin first simulated it.
After tuning a part to a prediction, change that device to `calibration`.
"""

import tomllib
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

import twin
from validation.row import Row

_TOLERANCE_PCT = {"capture": 25, "board": 35}
_DURATION_S = 10


class MeasuredDevice(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    what: str
    source: str
    kind: Literal["calibration", "prediction"]
    scope: Literal["capture", "board"]
    """`capture`: a chip that only captures audio. `board`: a complete board that runs its application."""
    mean_current_ma: float
    supply_v: float
    """The voltage of the bench supply or cell during the measurement."""
    assumed: str
    """The conditions that the source does not state."""
    miss: str = ""
    note: str = ""
    preset: str
    overrides: dict[str, Any]

    def build_scenario(self) -> twin.Scenario:
        bench_supply = {
            "battery": None,
            "battery.capacity_mah": 1000,
            "battery.open_circuit_pct_v": [[0, self.supply_v], [100, self.supply_v]],
            "battery.cutoff_v": 1,
        }
        return twin.load(self.preset, {"duration_s": _DURATION_S, "requirements": None} | bench_supply | self.overrides)

    def simulate(self) -> twin.Result:
        return twin.simulate(self.build_scenario(), timing_only=True)

    def build_row(self) -> Row:
        power = self.simulate().power
        interval_ma = power.mean_current_range_ma
        return Row(
            self.what,
            self.source,
            self.mean_current_ma,
            power.mean_current_ma,
            "mA",
            self.kind,
            tolerance_pct=_TOLERANCE_PCT[self.scope],
            miss_reason=self.miss,
            note=f"Assumed: {self.assumed}. {self.note}".strip(),
            range_90=(interval_ma.low or 0, interval_ma.high or 0),
        )


def load_devices() -> dict[str, MeasuredDevice]:
    return {
        path.stem: MeasuredDevice.model_validate(tomllib.loads(path.read_text(encoding="utf-8")))
        for path in sorted(Path(__file__).parent.glob("*.toml"))
    }


def build_rows() -> list[Row]:
    return [device.build_row() for device in load_devices().values()]
