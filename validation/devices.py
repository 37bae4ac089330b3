"""Compares the presets with their authors' measurements. tests/test_presets.py covers the faults that they reported."""

from typing import Any

import twin
from validation.row import Row

_LIENDO = "Liendo, 2026"
_KIB = 1024


def _simulate_timing(name: str, overrides: dict[str, Any] | None = None) -> twin.Result:
    return twin.simulate(twin.load(name, overrides), timing_only=True)


def _compare_stm32u5_lc3() -> list[Row]:
    result = _simulate_timing("stm32u5-lc3", {"duration_s": 5})
    memory, frame_ms = result.memory, result.timing.tasks["audio"].worst_response_ms
    ram = memory.ram_by_use_bytes
    calibrated = (("time a frame", 3.40, frame_ms, "ms"), ("RAM of the encoder", 2.54, ram["codec"] / _KIB, "KiB"))
    without_link = (
        (
            "RAM",
            10.71,
            memory.ram_bytes - ram["link"] - ram["queues"],
            "Beside the encoder and the buffers, it is assumed sizes of stacks, RTOS and drivers.",
        ),
        (
            "flash",
            177.2,
            memory.flash_bytes - memory.flash_by_use_bytes.get("link", 0),
            "Nearly all of it is two assumed constants: liblc3's code, and the RTOS and drivers.",
        ),
    )
    return [
        *(
            Row(f"stm32u5-lc3: {quantity}", _LIENDO, expected, actual, unit, "calibration", tolerance_pct=10)
            for quantity, expected, actual, unit in calibrated
        ),
        *(
            Row(
                f"stm32u5-lc3: {quantity} without the link",
                _LIENDO,
                expected,
                size_bytes / _KIB,
                "KiB",
                "loose",
                note=note,
            )
            for quantity, expected, size_bytes, note in without_link
        ),
    ]


def _compare_pic32_knn() -> Row:
    stored_bytes = _simulate_timing("pic32-knn", {"duration_s": 2}).memory.flash_by_use_bytes["classifier dtw"]
    return Row(
        "pic32-knn: size of one of its 312 references",
        "Kllogjri et al., 2018: about 50 kB of MFCCs; its 33 MB are the WAV files",
        50,
        stored_bytes / 312 / 1000,
        "kB",
        "loose",
        note="Their length and their float32 are assumed.",
    )


def _compare_arduino_sd() -> Row:
    rate_hz = _simulate_timing("arduino-sd").timing.sample_rate_hz
    return Row("arduino-sd: sample rate", "Maity, 2019", 5000, rate_hz, "Hz", "calibration", tolerance_pct=10)


def build_rows() -> list[Row]:
    return [*_compare_stm32u5_lc3(), _compare_pic32_knn(), _compare_arduino_sd()]
