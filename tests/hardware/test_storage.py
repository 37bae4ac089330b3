import numpy as np
import pytest
from scipy.special import lambertw

from twin.core.clock import MS, SECOND
from twin.core.random import RandomStreams
from twin.hardware.load import Load
from twin.hardware.storage import Storage, StorageSpec
from twin.hardware.storage.flash import compute_live_fraction


def make_storage(part, seed=1, create_load=Load, **keys):
    return Storage(StorageSpec(part=part, **keys), RandomStreams(seed), create_load)


def measure_writes_ms(storage, write_count, byte_count, period_ms=16):
    return np.array([storage.write(n * period_ms * MS, byte_count)[0] for n in range(write_count)]) / MS


def test_an_eeprom_buffers_until_a_page_is_full():
    eeprom = make_storage("24lc256")
    page_ms = 67 * 9 / 400 + 5
    assert measure_writes_ms(eeprom, 7, 20) == pytest.approx([0, 0, 0, page_ms, 0, 0, page_ms])
    assert eeprom.close(0) == (pytest.approx(page_ms * MS), 0)
    assert eeprom.close(0) == (0, 0)
    assert eeprom.capacity_bytes * 8 == 256 * 1024


def test_reads_fetch_each_page_once():
    card = make_storage("sd", bus_mhz=4, page_read_ms=0)
    assert [card.read(0, 253).duration_ns / MS for _ in range(5)] == [1.024, 0, 1.024, 0, 1.024]


def test_space_is_counted_and_never_silently_exceeded():
    flash = make_storage("spiffs", start_fill_pct=50)
    assert (flash.capacity_bytes, flash.used_bytes) == (5_455_872, 2_727_936)
    flash.write(0, 2_727_936)
    assert not flash.has_free_space(1)
    with pytest.raises(ValueError, match="do not fit"):
        flash.write(0, 1)
    flash.delete(0, 1000)
    assert flash.has_free_space(1000)
    assert flash.compute_metrics().peak_used_bytes == 5_455_872


@pytest.mark.parametrize("fill", [0.2, 0.5, 0.75, 0.95])
def test_the_live_fraction_matches_the_closed_form(fill):
    expected = -fill * lambertw(-np.exp(-1 / fill) / fill).real
    assert compute_live_fraction(fill) == pytest.approx(expected, abs=1e-5)


def test_spiffs_stalls_grow_as_it_fills_and_reach_seconds():
    flashes = [make_storage("spiffs", usable_pct=100, start_fill_pct=pct) for pct in (0, 50, 75, 97)]
    write_times_ms = [measure_writes_ms(flash, 400, 256) for flash in flashes]
    assert (np.diff([times_ms.max() for times_ms in write_times_ms]) > 0).all()
    assert (np.diff([times_ms.sum() for times_ms in write_times_ms]) > 0).all()
    assert write_times_ms[0].max() > 45
    assert write_times_ms[-1].max() > 1000


def test_a_fresh_spiffs_erases_nothing_until_it_has_been_written_once():
    flash = make_storage("spiffs", capacity_bytes=65536, freshly_formatted=True)
    for _ in range(256):
        flash.write(0, 256)
        flash.used_bytes = 0
    assert flash.compute_metrics().erases == 0
    assert flash.write(0, 256).duration_ns > 45 * MS


def test_littlefs_erases_every_block_whatever_the_fill():
    write_times_ms = [measure_writes_ms(make_storage("littlefs", start_fill_pct=pct), 64, 256) for pct in (0, 90)]
    assert (write_times_ms[0] == write_times_ms[1]).all()
    assert list(np.flatnonzero(write_times_ms[0] > 45)) == [0, 16, 32, 48]


def test_the_cpu_halts_only_while_its_own_flash_programs_or_erases():
    flash = make_storage("spiffs")
    first_write, second_write = flash.write(0, 256), flash.write(SECOND, 256)
    assert (first_write.halted_ns, second_write.halted_ns) == (45.7 * MS, 0.7 * MS)
    assert first_write.duration_ns > first_write.halted_ns
    assert make_storage("spiffs", halts_cpu=False).write(0, 256).halted_ns == 0
    assert make_storage("sd").write(0, 512).halted_ns == 0


def test_stall_ms_injects_a_periodic_stall():
    card = make_storage("sd", stall_ms=200)
    durations_ms = measure_writes_ms(card, 625, 512)
    assert list(np.flatnonzero(durations_ms == 200) * 16) == [2000, 4000, 6000, 8000]
    assert card.worst_stall_ns == card.worst_case_stall_ns == 200 * MS


def test_random_busy_times_depend_on_the_seed_and_not_on_the_size_of_writes():
    total_ms = measure_writes_ms(make_storage("sd"), 2000, 512).sum()
    assert measure_writes_ms(make_storage("sd"), 250, 4096).sum() == pytest.approx(total_ms)
    assert measure_writes_ms(make_storage("sd", seed=2), 2000, 512).sum() != pytest.approx(total_ms)


@pytest.mark.parametrize("part", ["spiffs", "littlefs", "sd", "sd-slow"])
def test_the_worst_case_stall_is_a_tight_bound_after_the_first_write(part):
    # The capacity covers 80 of the slow card's busy times, so a long one is almost certain.
    storage = make_storage(part, capacity_bytes=2**23)
    storage.write(0, 512)
    bound_ns = storage.worst_case_stall_ns
    while storage.has_free_space(512):
        storage.write(0, 512)
    assert 0.7 * bound_ns < storage.worst_stall_ns <= bound_ns


def test_a_card_draws_current_while_busy_and_power_down_clears_its_buffer():
    load = Load("storage", 60)
    card = make_storage("sd", create_load=lambda name, peak_ma: load, busy_pct=0)
    end_ns = 5 * MS + card.write(5 * MS, 1000).duration_ns
    card.power_down()
    card.power_up(SECOND)
    assert card.write(SECOND, 500) == (0, 0)
    assert load.steps == [0, 0.5, 5 * MS, 50, end_ns, 8, end_ns + 200 * MS, 0.5, SECOND, 0.5]


def test_only_ram_storage_counts_as_ram():
    ram, phone = make_storage("ram", capacity_bytes=20_000), make_storage("phone")
    assert (ram.ram_bytes, phone.ram_bytes) == (20_000, 4096)
    assert ram.write(0, 20_000) == phone.write(0, 20_000) == (0, 0)
    assert ram.compute_metrics().worst_stall_ms is None


def test_a_card_that_is_written_again_before_it_sleeps_stays_awake():
    load = Load("storage", 60)
    spec = StorageSpec(part="sd", busy_pct=0, awake_ms=100)
    card = Storage(spec, RandomStreams(1), lambda *_: load)
    for at_ms in (10, 60, 500):
        card.write(at_ms * MS, 512)
    assert load.steps[1::2] == [0.5, 50, 8, 50, 8, 0.5, 50, 8, 0.5]
    assert load.steps[::2] == sorted(load.steps[::2])
