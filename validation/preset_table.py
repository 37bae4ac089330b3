"""The metrics table of docs/devices.md: each preset, and the variants that the page discusses."""

import json
from typing import Any

import twin
from twin.report.verdict import format_number

_COIN_CELLS = {"battery.part": "cr2032", "battery.parallel": 2, "regulator.part": "direct"}
_DUTY_CYCLED = {"application.mode": "duty-cycled", "duration_s": 600}
_MURMUR = {"source.murmur": "mitral-regurgitation", "source.murmur_grade": 2}

CASES: list[tuple[str, dict[str, Any]]] = [
    ("stm32u5-lc3", {}),
    ("stm32u5-lc3", {"mcu.build": "release"}),
    ("stm32u5-lc3", {"mcu.clock_mhz": 60}),
    ("stm32u5-lc3-fixed", {}),
    ("esp32c6-patch", {}),
    ("esp32c6-patch", _COIN_CELLS),
    ("esp32c6-patch", {"stages": None}),
    ("esp32c6-patch", {"mcu.build": "debug"}),
    ("esp32c6-patch", {"stages": None, "interference.own_voice": True}),
    ("esp32c6-patch-fixed", {}),
    ("esp32c6-patch-fixed", _DUTY_CYCLED),
    ("esp32c6-patch-fixed", {**_DUTY_CYCLED, "rtos.tickless_idle": True}),
    ("pic32-knn", {}),
    ("pic32-knn-fixed", {}),
    ("arduino-sd", {}),
    ("arduino-sd", {"interference.talkers.speaker.level_db_spl": 110}),
    ("arduino-sd-fixed", {}),
    ("phone-electret", {}),
    ("phone-electret", {"duration_s": 300}),
    ("phone-electret", _MURMUR),
    *(("phone-electret", {**_MURMUR, "interference.noise_db_spl": db}) for db in (80, 95, 110)),
    ("phone-electret-fixed", {}),
    ("nrf52-stream", {}),
    ("nrf54l15-patch", {}),
    ("xiao-nrf52840", {}),
    ("xiao-esp32s3", {}),
]
_COLUMNS = {
    "CPU, %": "timing.cpu_load_pct",
    "Rate, Hz": "timing.sample_rate_hz",
    "Heard, %": "timing.coverage_pct",
    "SNR, dB": "quality.end_to_end.snr_db",
    "30 Hz, dB": "quality.response_db.30_hz",
    "Label": "analysis.after.label",
    "Life, h": "power.battery_life_h",
}


def _format_cell(metric: object) -> str:
    if metric is None:
        return "–"
    return format_number(round(metric, 1) + 0.0 if isinstance(metric, float) else metric)


def build_table() -> list[list[str]]:
    """Simulate `CASES`, and return the header and one row per case."""
    lines = [["Preset", "With `--set`", *_COLUMNS, "Errors and warnings"]]
    for name, overrides in CASES:
        result = twin.simulate(twin.load(name, overrides))
        settings = (f"{key}={json.dumps(value)}".replace('"', "") for key, value in overrides.items())
        codes = dict.fromkeys(finding.code for finding in result.findings if finding.severity != "info")
        lines.append(
            [
                f"`{name}`",
                " ".join(f"`{setting}`" for setting in settings),
                *(_format_cell(result.figure(metric_name)) for metric_name in _COLUMNS.values()),
                ", ".join(codes),
            ]
        )
    return lines
