"""Unit conversions of time, size and current in the storage model.

Expected values are computed by hand from the part files:

| Part   | Page  | Bus transfer                  | Page write                          | Page read                 |
| spiffs | 256 B | 2048 bit / 80 MHz = 0.0256 ms | 0.0256 + 0.7 + 1.087 = 1.8126 ms    | 0.0256 + 0.1 = 0.1256 ms  |
| sd     | 512 B | 4096 bit / 20 MHz = 0.2048 ms | 0.2048 + 1.3 = 1.5048 ms            | 0.2048 + 0.5 = 0.7048 ms  |

A SPIFFS collection pass scans 7,274,496 / 4096 = 1776 blocks at 25 µs each (44.4 ms), relocates the live pages of
one 16-page block, and erases that block in 45 ms.
"""

import pytest

from twin.core.random import RandomStreams
from twin.hardware.load import Load
from twin.hardware.storage import Storage, StorageSpec


def make_storage(part, create_load=Load, **keys):
    return Storage(StorageSpec(part=part, **keys), RandomStreams(1), create_load)


def test_flash_page_times_include_bus_program_and_overhead():
    flash = make_storage("spiffs", freshly_formatted=True)
    assert flash.write(0, 256) == (1_812_600, 700_000)
    assert flash.create(0) == (2 * 1_812_600, 2 * 700_000)
    assert flash.read(0, 256) == (125_600, 0)


def test_an_eeprom_page_has_nine_bits_per_byte_and_three_address_bytes():
    # 67 bytes of 9 bits at 400 kHz take 1.5075 ms, and programming takes 5 ms.
    assert make_storage("24lc256").write(0, 64).duration_ns == 6_507_500


def test_collecting_an_empty_spiffs_takes_one_scan_and_one_erase():
    assert make_storage("spiffs").write(0, 256) == (44_400_000 + 45_000_000 + 1_812_600, 45_000_000 + 700_000)


def test_collecting_a_half_full_spiffs_relocates_live_pages():
    # At 50 % fill the live fraction is 0.203, or 3 pages, so reclaiming 16 pages takes 2 passes.
    flash = make_storage("spiffs", usable_pct=100, start_fill_pct=50)
    duration_ns, halted_ns = flash.write(0, 256)
    assert duration_ns == 2 * (44_400_000 + 3 * 1_812_600 + 45_000_000) + 1_812_600
    assert halted_ns == 2 * (3 * 700_000 + 45_000_000) + 700_000
    assert flash.compute_metrics().erases == 2


def test_littlefs_erases_a_block_without_scanning():
    flash = make_storage("spiffs", kind="littlefs")
    assert flash.write(0, 256) == (45_000_000 + 1_812_600, 45_000_000 + 700_000)


def test_a_random_busy_time_is_added_to_the_page_time():
    card = make_storage("sd", busy_pct=100, busy_min_ms=3, busy_max_ms=3)
    assert card.write(0, 1024).duration_ns == 2 * (1_504_800 + 3_000_000)


def test_busy_pct_is_the_percentage_of_pages_with_a_busy_time():
    card = make_storage("sd", busy_pct=10)
    busy_count = sum(card.write(0, 512).duration_ns > 1_504_800 for _ in range(5000))
    assert busy_count == pytest.approx(500, abs=85)  # Four standard deviations.


def test_a_stall_replaces_the_first_write_of_each_period():
    card = make_storage("sd", busy_pct=0, stall_ms=200, stall_every_s=3, halts_cpu=True)
    normal_write_ns, stalled_write_ns = (1_504_800, 1_300_000), (200_000_000, 200_000_000 - 204_800)
    times_ns = (2_999_999_999, 3_000_000_000, 5_999_999_999, 6_000_000_000)
    assert [card.write(at_ns, 512) for at_ns in times_ns] == [
        normal_write_ns,
        stalled_write_ns,
        normal_write_ns,
        stalled_write_ns,
    ]


@pytest.mark.parametrize(
    ("part", "keys", "expected_ns"),
    [
        ("sd", {}, 1_504_800 + 23_500_000),
        ("sd", {"stall_ms": 200}, 200_000_000),
        # At the usable 75 % the live fraction is 0.546, or 9 pages, so reclaiming 16 pages takes 3 passes.
        ("spiffs", {}, 3 * (44_400_000 + 9 * 1_812_600 + 45_000_000) + 1_812_600),
    ],
)
def test_worst_case_stall_of_a_one_page_write(part, keys, expected_ns):
    assert make_storage(part, **keys).worst_case_stall_ns == expected_ns


@pytest.mark.parametrize(
    ("part", "keys", "bytes_per_s", "read_back", "expected_ms_per_s"),
    [
        ("spiffs", {}, 2560, False, 10 * (1.8126 + (44.4 + 45) / 16)),
        ("spiffs", {}, 2560, True, 10 * (1.8126 + (44.4 + 45) / 16 + 0.1256)),
        ("sd", {"busy_pct": 0}, 51_200, True, 100 * (1.5048 + 0.7048)),
        # A log-uniform busy time from 2 to 23.5 ms has the mean 21.5 / ln(11.75) = 8.72617 ms.
        ("sd", {}, 51_200, False, 100 * (1.5048 + 0.039 * 8.72617)),
        ("sd", {"busy_pct": 0, "stall_ms": 200, "stall_every_s": 4}, 51_200, False, 150.48 + (200 - 1.5048) / 4),
    ],
)
def test_long_term_busy_fraction(part, keys, bytes_per_s, read_back, expected_ms_per_s):
    busy_fraction = make_storage(part, **keys).estimate_busy_fraction(bytes_per_s, read_back)
    assert busy_fraction == pytest.approx(expected_ms_per_s / 1000, rel=1e-6)


def test_metrics_are_in_milliseconds_and_kilobits_per_second():
    flash = make_storage("spiffs", freshly_formatted=True)
    flash.write(0, 512)
    flash.write(0, 256)
    flash.read(0, 256)
    metrics = flash.compute_metrics()
    assert (metrics.written_bytes, metrics.read_bytes) == (768, 256)
    assert metrics.worst_stall_ms == pytest.approx(2 * 1.8126)
    assert metrics.busy_ms == pytest.approx(3 * 1.8126 + 0.1256)
    assert metrics.halted_ms == pytest.approx(3 * 0.7)
    assert metrics.write_rate_kbps == pytest.approx(2048 / 1.8126)


def test_sizes_are_in_bytes():
    card = make_storage("sd", start_fill_pct=25)
    assert (card.capacity_bytes, card.used_bytes, card.ram_bytes) == (3_920_000_000, 980_000_000, 200 + 512)


def make_card_with_load(**keys):
    loads = []

    def create_load(name, peak_ma):
        loads.append(Load(name, peak_ma))
        return loads[-1]

    return make_storage("sd", create_load, **keys), loads[0]


@pytest.mark.parametrize("key", ["write_ma", "read_ma", "awake_ma", "idle_ma"])
def test_the_peak_current_is_the_highest_current_of_any_state(key):
    _, load = make_card_with_load(**{key: 70})
    assert load.peak_ma == 70


def test_load_steps_are_in_nanoseconds_and_milliamperes():
    card, load = make_card_with_load(busy_pct=0)
    card.write(1_000_000_000, 512)
    card.read(2_000_000_000, 512)
    card.power_up(3_000_000_000)
    assert load.peak_ma == 50
    assert list(zip(load.steps[::2], load.steps[1::2], strict=True)) == [
        (0, 0.5),
        (1_000_000_000, 50),
        (1_001_504_800, 8),
        (1_201_504_800, 0.5),
        (2_000_000_000, 30),
        (2_000_704_800, 8),
        (2_200_704_800, 0.5),
        (3_000_000_000, 0.5),
    ]


def test_the_awake_current_is_at_least_the_idle_current():
    card, load = make_card_with_load(awake_ma=0.1)
    card.write(1_000_000_000, 512)
    assert load.steps[1::2] == [0.5, 50, 0.5, 0.5]
