"""Compares the power and storage models with published measurements, and runs ngspice for the tests."""

import math
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from twin.core.arrays import F64
from twin.core.clock import MS, SECOND, Clock
from twin.core.random import RandomStreams
from twin.core.trace import Trace
from twin.hardware.load import Load
from twin.hardware.mcu import McuSpec
from twin.hardware.power import BatterySpec, BoardSpec, ExtraLoadSpec, PowerMetrics, RegulatorSpec, Supply
from twin.hardware.storage import Storage, StorageSpec
from validation.row import Row

_PULSE_STUDY = "TI SWRA349, at second hand"
_A76 = "Energizer A76 datasheet, at second hand"
_PERF_BENCHMARK = "Espressif, ESP-IDF perf_benchmark example"
_SPICE_MS = 39


def _build_calibration_row(
    title: str, source: str, expected: float, actual: float | None, unit: str, miss_reason: str = ""
) -> Row:
    return Row(title, source, expected, actual, unit, "calibration", tolerance_pct=10, miss_reason=miss_reason)


def _build_supply(
    battery: dict[str, Any], brownout_v: float, *loads: ExtraLoadSpec, **regulator: Any
) -> tuple[Clock, Supply]:
    """Return a clock and a started supply whose MCU operates down to `brownout_v`."""
    clock = Clock()
    limits = {"brownout_v": brownout_v, "min_supply_v": brownout_v, "max_supply_v": 50}
    supply = Supply(
        clock,
        Trace(),
        BatterySpec.model_validate(battery),
        RegulatorSpec(**regulator),
        None,
        McuSpec.model_validate({"part": "nrf52840", **limits}),
        {f"load{n}": load for n, load in enumerate(loads)},
        lambda: None,
        lambda: None,
        board=BoardSpec(part="none"),
    )
    supply.start()
    return clock, supply


def _simulate_discharge(battery: dict[str, Any], brownout_v: float, *loads: ExtraLoadSpec) -> PowerMetrics:
    clock, supply = _build_supply(battery, brownout_v, *loads)
    clock.run(until=SECOND)
    return supply.finish()


def _simulate_constant_load(battery: dict[str, Any], load_ma: float) -> PowerMetrics:
    return _simulate_discharge(battery, 0.1, ExtraLoadSpec(current_ma=load_ma))


def _measure_pulsed_capacity_pct(peak_ma: float, **cell: float) -> float:
    """The study's pulse profile is unavailable, so assume 3 ms at 8 mA, including 1 ms at `peak_ma`, at 10 Hz."""
    metrics = _simulate_discharge(
        {"part": "cr2032", "capacitor_uf": 0, **cell},
        2.0,
        ExtraLoadSpec(current_ma=8, period_ms=100, on_ms=3),
        ExtraLoadSpec(current_ma=peak_ma - 8, period_ms=100, on_ms=1),
    )
    return metrics.capacity_used_pct or 0.0


def compare_coin_cell_pulses() -> list[Row]:
    """Compare a CR2032 under radio pulses, down to 2.0 V. A poor cell has 1.5 times the internal resistance."""
    capacity_15_ma_pct, capacity_30_ma_pct = _measure_pulsed_capacity_pct(15), _measure_pulsed_capacity_pct(30)
    poor_cell_pct = _measure_pulsed_capacity_pct(30, resistance_ohm=27)
    gain_pct = 100 * (_measure_pulsed_capacity_pct(30, resistance_ohm=27, capacitor_uf=100) / poor_cell_pct - 1)
    loss_pct, source = 100 * (1 - capacity_30_ma_pct / capacity_15_ma_pct), _PULSE_STUDY
    loss_title, gain_title = "CR2032 capacity lost from 15 to 30 mA", "Capacity that 100 µF wins for a poor cell"
    note = "The study's pulses, and a poor cell's resistance, are assumed."
    return [
        Row(loss_title, source, 9, loss_pct, "%", "loose", note=note),
        Row(gain_title, source, (40, math.inf), gain_pct, "%", "loose", note=note),
    ]


def compare_constant_loads() -> list[Row]:
    """Compare battery life at a constant load. A resistor or lamp is modelled by its mean current."""
    cr2032_h = _simulate_constant_load({"part": "cr2032"}, 0.19).battery_life_h
    lr44 = _simulate_constant_load({"part": "lr44"}, 1.25 / 7.5)
    lr44_v = float(np.mean([point.battery_v for point in lr44.discharge]))
    lamp_h = _simulate_constant_load({"part": "lead-acid-6v"}, 5000 / 6).battery_life_h
    band_h = _simulate_discharge({"part": "lr44", "series": 4}, 3.3, ExtraLoadSpec(current_ma=200)).battery_life_h
    datasheet_source, curve_source = ("Energizer CR2032 datasheet, at second hand", "A maker's curve, at second hand")
    coin_mah = 3 * (_simulate_constant_load({"part": "cr2032"}, 3).battery_life_h or 0)
    coin_h = _simulate_constant_load({"part": "cr2032"}, 13).battery_life_h
    project_source = "A public project with an RP2040 and a display"
    miss_reason = "The voltage at which it stopped is not stated, and the twin has no slow polarisation."
    return [
        _build_calibration_row("CR2032 at 0.19 mA", datasheet_source, 235 / 0.19, cr2032_h, "h"),
        _build_calibration_row("CR2032 capacity at 3 mA", curve_source, 155, coin_mah, "mAh"),
        _build_calibration_row("CR2032 at 13 mA", project_source, 35 / 60, coin_h, "h", miss_reason),
        _build_calibration_row("LR44 into 7.5 kΩ", _A76, 900, lr44.battery_life_h, "h"),
        _build_calibration_row("LR44 mean voltage", _A76, 1.25, lr44_v, "V"),
        Row(
            "6 V lead-acid, 5 W lamp",
            "Maity, 2019: nearly 5 h",
            5,
            lamp_h,
            "h",
            "loose",
            note="Peukert's exponent and the cut-off are assumed.",
        ),
        Row(
            "pic32-knn: its four LR44 cells at 200 mA",
            "Kllogjri et al., 2018",
            (12.5, math.inf),
            band_h,
            "h",
            "loose",
            note="In the twin they cannot supply it. The report says coin cells, but none holds "
            "the 2,500 mAh that this takes.",
        ),
    ]


def compare_lead_acid_rates() -> list[Row]:
    """Compare discharge rates between the datasheet's 20 h and 1 h points, which determine Peukert's exponent."""
    cell = {"part": "lead-acid-6v", "capacity_mah": 5000, "resistance_ohm": 0.08, "peukert_exponent": 1.41}
    return [
        _build_calibration_row(
            f"PS-650L at {load_ma} mA",
            "Power-Sonic PS-650L specification",
            hours,
            _simulate_constant_load({**cell, "cutoff_v": cutoff_v}, load_ma).battery_life_h,
            "h",
            "This battery's figures do not lie on one power law.",
        )
        for load_ma, cutoff_v, hours in ((400, 5.25, 10), (600, 5.1, 5))
    ]


def compare_esp32_boot_sag() -> Row:
    boot_ma = McuSpec.model_validate({"part": "esp32c6"}).run_ma
    rail_v = _simulate_constant_load({"part": "cr2032", "parallel": 2}, boot_ma).lowest_rail_v
    title, sag_v = "Two CR2032 under a starting ESP32-C6: sag from 3.2 V", 3.2 - (rail_v or 0)
    note = "Fresh cells and the CPU alone are assumed."
    return Row(title, "Toney et al., 2025", 0.4, sag_v, "V", "loose", note=note)


def _build_storage(**table: Any) -> Storage:
    return Storage(StorageSpec.model_validate(table), RandomStreams(1), Load)


def compare_flash_write_times() -> list[Row]:
    """Compare the time to write 64 kB. The benchmark does not state its flash chip."""
    spiffs_ms = _build_storage(part="spiffs", freshly_formatted=True).write(0, 65536).duration_ns / MS
    littlefs_ms = _build_storage(part="littlefs").write(0, 65536).duration_ns / MS
    source = _PERF_BENCHMARK
    return [
        _build_calibration_row("64 kB to a fresh SPIFFS", source, 464, spiffs_ms, "ms"),
        Row(
            "64 kB to LittleFS",
            source,
            946,
            littlefs_ms,
            "ms",
            "loose",
            note="It is mostly the time to erase, of a flash chip that is assumed.",
        ),
    ]


def compare_sd_write_times() -> list[Row]:
    """Compare the times of 5 MB of single-block writes, assuming an SPI clock of 42 MHz."""
    result_rows, source = [], "SdFat's benchmark of a 2011 card"
    for part, published in (("sd", (1.40, 1.74, 24.9)), ("sd-streaming", (0.11, 0.13, 16.7))):
        card = _build_storage(part=part, bus_mhz=42)
        times_ms = np.array([card.write(0, 512).duration_ns for _ in range(10_000)]) / MS
        statistics_ms = {"least": times_ms.min(), "mean": times_ms.mean(), "longest": times_ms.max()}
        for (name, actual_ms), expected_ms in zip(statistics_ms.items(), published, strict=True):
            title = f"Card `{part}`, {name} block time"
            result_rows.append(_build_calibration_row(title, source, expected_ms, float(actual_ms), "ms"))
    return result_rows


def _simulate_pulsed_cell(sink_expression: str, **regulator: Any) -> tuple[Supply, F64, F64]:
    """Simulate a CR2032 with 100 µF under 30 mA pulses. Return the supply, and ngspice's times and cell voltage.

    `sink_expression` is the SPICE expression of the current drawn from the cell; `v(load)` is the load current in A.
    """
    pulses = ExtraLoadSpec(current_ma=30, period_ms=7.5, on_ms=2, off_ma=1)
    clock, supply = _build_supply({"part": "cr2032", "capacitor_uf": 100}, 1.0, pulses, **regulator)
    clock.run(until=_SPICE_MS * MS)
    with tempfile.TemporaryDirectory() as temp_directory:
        (Path(temp_directory) / "cell.cir").write_text(
            "cell\nV1 a 0 3.2\nR1 a b 18\nC1 b 0 100u IC=3.2\n"
            f"V2 load 0 PULSE(1m 30m 0 1n 1n 2m 7.5m)\nB1 b 0 I={sink_expression}\n.ic v(b)=3.2\n"
            f".control\ntran 5u {_SPICE_MS}m uic\nwrdata cell.txt v(b)\nquit\n.endc\n.end\n"
        )
        subprocess.run(["ngspice", "-b", "cell.cir"], cwd=temp_directory, check=True, capture_output=True)
        times_s, cell_v = np.loadtxt(Path(temp_directory) / "cell.txt").T
    return supply, times_s, cell_v


def measure_rail_error_v() -> float:
    supply, times_s, cell_v = _simulate_pulsed_cell("v(load)")
    return float(np.abs(supply.rail_v + supply.sample_ripple_v(times_s) - cell_v).max())


def compare_converter_currents_ma(kind: str, output_v: float) -> tuple[F64, F64]:
    """Return the cell's (mean, peak) current from the twin and from ngspice.

    The twin's converter uses the mean voltage of each segment, and ngspice the instantaneous voltage.
    """
    table = {"kind": kind, "output_v": output_v, "efficiency_pct": 90, "quiescent_ua": 0}
    supply, times_s, cell_v = _simulate_pulsed_cell(f"v(load)*{output_v}/0.9/v(b)", **table)
    metrics, cell_ma = supply.finish(), (3.2 - cell_v) / 18 * 1000
    actual_ma = np.array([metrics.mean_current_ma, metrics.peak_current_ma])
    return actual_ma, np.array([np.trapezoid(cell_ma, times_s) / times_s[-1], cell_ma.max()])


def build_rows() -> list[Row]:
    return [
        *compare_coin_cell_pulses(),
        *compare_constant_loads(),
        *compare_lead_acid_rates(),
        compare_esp32_boot_sag(),
        *compare_flash_write_times(),
        *compare_sd_write_times(),
    ]
