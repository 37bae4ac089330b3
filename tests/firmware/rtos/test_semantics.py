"""Kernel calls against the sources of FreeRTOS V11.1, ESP-IDF 5 and Zephyr 4.

Tasks use the syntax of `validation.rtos_script`. Each expected value is derived from the kernel's source code.
"""

import json
from pathlib import Path

import pytest

import twin
from twin.core.clock import MS
from validation.rtos_script import RtosScript

ZEPHYR = {"mcu.sdk": "zephyr"}
ESP_IDF = {"mcu.sdk": "esp-idf"}
NO_SLICES = {"rtos.time_slicing": False}
LOGS = json.loads(Path(__file__).with_name("freertos_logs.json").read_text())["cases"]


def run_script(*tasks, overrides=None, until_ms=200):
    """Return the (result, time in ms) of every call, by task index."""
    log = RtosScript(tasks, overrides).run(until_ms)
    return {n: [(e.result, e.at_ms) for e in log if e.task == n] for n in range(10)}


def measure_end_times_ms(*tasks, overrides=None):
    returns = run_script(*tasks, overrides=overrides)
    return [returns[n][-1][1] for n in range(len(tasks))]


@pytest.mark.oracle
@pytest.mark.parametrize("case", LOGS, ids=range(len(LOGS)))
def test_calls_return_as_they_did_on_the_real_kernel(case):
    log = RtosScript(case["tasks"], case["overrides"]).run()
    assert [f"{e.task}.{e.call}={e.result}@{e.tick}" for e in log if e.tick < 50] == case["log"].split()


@pytest.mark.oracle
def test_the_cases_measured_on_freertos_11_1_under_qemu():
    """The measured times include kernel overhead, and the simulated times do not."""

    def collect_entries(task, *tasks):
        return [entry for entry in RtosScript(tasks).run() if entry.task == task]

    sends = collect_entries(1, "5: receive 0 99", "6: delay 1, send 0 0, send 0 0, send 0 0")
    assert sum(send.result for send in sends) == 1
    chained_entries = collect_entries(
        2,
        "5: lock 0 0, work 5000, unlock 0",
        "6: delay 1, lock 1 0, lock 0 99, unlock 0, unlock 1",
        "9: delay 2, lock 1 99",
        "7: delay 3, work 50000",
    )
    assert chained_entries[1].at_ms - 2 == pytest.approx(53.1, rel=0.01)
    middle_task_entries = collect_entries(
        2, "5: lock 0 0, lock 1 0, work 3000, unlock 1, work 20000, unlock 0", "9: delay 2, lock 1 99", "7: delay 3"
    )
    assert middle_task_entries[0].at_ms - 3 == pytest.approx(20.0, rel=0.01)
    assert collect_entries(0, "1: critical 10000")[0].tick == 1


@pytest.mark.parametrize(("overrides", "accepted"), [(None, [1, 0, 0]), (ZEPHYR, [1, 1, 0])])
def test_only_zephyr_passes_an_item_directly_to_a_pending_receiver(overrides, accepted):
    sender_entries = run_script("5: receive 0 50", "6: delay 1, send 0 0, send 0 0, send 0 0", overrides=overrides)[1]
    assert [result for result, _ in sender_entries[1:]] == accepted


@pytest.mark.parametrize(("overrides", "waiter"), [(None, (0, 10)), (ZEPHYR, (201, 4))])
def test_a_receiver_that_loses_its_item_waits_only_for_the_remaining_timeout(overrides, waiter):
    assert run_script("1: receive 0 10", "2: delay 3, send 0 0, receive 0 0", overrides=overrides)[0] == [waiter]


@pytest.mark.parametrize(("overrides", "second"), [(None, 0), (ZEPHYR, 101)])
def test_only_zephyr_enqueues_the_item_of_a_pending_sender(overrides, second):
    returns = run_script("1: send 0 0, send 0 9", "2: delay 1, receive 0 0, receive 0 0", overrides=overrides)
    assert returns[1][2][0] == second


@pytest.mark.parametrize(("overrides", "expected"), [(None, 1), (ZEPHYR, 0)])
@pytest.mark.parametrize(("take", "give"), [("take 2", "give"), ("wait 2", "notify 0")])
def test_only_freertos_accepts_a_give_between_the_timeout_and_the_dispatch(overrides, expected, take, give):
    assert run_script(f"1: {take}", f"2: delay 1, work 5000, {give}", overrides=overrides)[0][0][0] == expected


def test_a_notification_after_the_timeout_moves_the_task_to_the_end_of_the_ready_list():
    tasks = "1: wait 1", "1: delay 1, work 500", "2: delay 1, notify 0"
    assert measure_end_times_ms(*tasks) == [1.5, 1.5, 1]


@pytest.mark.parametrize(("overrides", "counts"), [(None, [3, 0]), (ZEPHYR, [1, 2])])
def test_notifications_are_counted_when_the_task_runs(overrides, counts):
    returns = run_script("1: wait 9, wait 0", "2: delay 1, notify 0, notify 0, notify 0", overrides=overrides)
    assert [result for result, _ in returns[0]] == counts


@pytest.mark.parametrize(("overrides", "again"), [(None, 1), (ZEPHYR, 0)])
def test_only_zephyr_transfers_mutex_ownership_directly(overrides, again):
    assert run_script("2: lock 0 0, delay 2, unlock 0, lock 0 0", "1: lock 0 9", overrides=overrides)[0][3][0] == again


@pytest.mark.parametrize("overrides", [None, ZEPHYR])
def test_priority_inheritance_is_not_transitive(overrides):
    low_priority_task = "5: lock 0 0, work 9000, unlock 0"
    middle_priority_task = "6: until 1, lock 1 0, lock 0 99, unlock 0, unlock 1"
    assert (
        measure_end_times_ms(
            low_priority_task,
            middle_priority_task,
            "9: until 2, lock 1 99",
            "7: until 3, work 50000",
            overrides=overrides,
        )[2]
        == 59
    )


@pytest.mark.parametrize(("overrides", "middle_ms"), [(None, 24), (ZEPHYR, 4)])
def test_only_zephyr_restores_the_priority_before_the_last_mutex_is_released(overrides, middle_ms):
    low_priority_task = "5: lock 0 0, lock 1 0, work 3000, unlock 1, work 20000, unlock 0"
    ends = measure_end_times_ms(
        low_priority_task, "9: until 2, lock 1 99", "7: until 3, work 1000", overrides=overrides
    )
    assert ends[2] == middle_ms


@pytest.mark.parametrize(("locks", "middle_ms"), [("lock 0 0", 5), ("lock 1 0, lock 0 0", 11)])
def test_a_timeout_disinherits_only_the_owner_of_a_single_mutex(locks, middle_ms):
    ends = measure_end_times_ms(f"1: {locks}, work 10000", "3: delay 1, lock 0 3", "2: delay 2, work 1000")
    assert ends[2] == middle_ms


def test_a_waiter_that_inherits_keeps_its_position_in_the_event_list():
    boosted_task, preceding_task = "1: lock 0 0, take 50", "2: take 50"
    returns = run_script(boosted_task, preceding_task, "5: delay 1, lock 0 50", "6: delay 2, give")
    assert (returns[0][1], returns[1][0]) == ((0, 50), (1, 2))


@pytest.mark.parametrize(("overrides", "expected"), [({}, [9, 7]), (ZEPHYR, [5, 9])])
def test_a_pre_empted_task_loses_its_time_slice_except_on_zephyr(overrides, expected):
    tasks = "1: work 4000", "1: work 4000", "2: until 2, work 1000"
    assert measure_end_times_ms(*tasks, overrides=overrides | NO_SLICES)[:2] == expected


def test_waking_a_task_of_equal_priority_does_not_yield():
    assert measure_end_times_ms("1: take 9", "1: give, work 5000", overrides=NO_SLICES) == [5, 5]


@pytest.mark.parametrize("call", ["delay 0", "until 1"])
def test_a_zero_delay_yields_to_a_task_of_equal_priority(call):
    tasks = f"1: work 2000, {call}, work 1000", "1: work 3000"
    assert measure_end_times_ms(*tasks, overrides=NO_SLICES) == [6, 5]


def test_tasks_that_one_tick_wakes_run_by_priority():
    log = RtosScript(["1: until 5", "2: delay 1, until 5"]).run()
    assert [e.task for e in log if e.tick == 5] == [1, 0]


@pytest.mark.parametrize(("overrides", "wakes_ms"), [(None, 29), (ESP_IDF, 20), (ZEPHYR, 20)])
@pytest.mark.parametrize("masked", ["critical", "halt"])
def test_ticks_lost_with_interrupts_masked_lengthen_every_wait(overrides, wakes_ms, masked):
    assert measure_end_times_ms("2: until 20", f"1: work 500, {masked} 10000", overrides=overrides)[0] == wakes_ms


@pytest.mark.parametrize("call", ["delay 3", "receive 0 3", "take 3", "wait 3"])
def test_zephyr_adds_a_tick_to_a_timeout(call):
    assert [measure_end_times_ms(f"1: work 500, {call}", overrides=overrides) for overrides in (None, ZEPHYR)] == [
        [3],
        [4],
    ]


@pytest.mark.parametrize(("overrides", "ticks"), [(None, 2), (ZEPHYR, 3)])
def test_zephyr_rounds_milliseconds_up(overrides, ticks):
    assert RtosScript([], overrides).kernel.convert_ms_to_ticks(2.5) == ticks


def test_a_time_slice_on_zephyr_is_rounded_up_to_a_millisecond():
    overrides = ZEPHYR | {"rtos.tick_hz": 10_000}
    assert measure_end_times_ms("1: work 1500", "1: work 1500", overrides=overrides) == [2.5, 3]


@pytest.mark.parametrize(("overrides", "ends", "fed"), [(None, 10, True), (ESP_IDF, 19, True), (ZEPHYR, 10, False)])
def test_the_idle_task_shares_time_slices_with_priority_zero(overrides, ends, fed):
    script = RtosScript(["0: work 10000"], overrides)
    script.run(until_ms=9)
    assert (script.kernel.get_last_idle_ns() >= 8 * MS) == fed
    assert script.run()[0].at_ms == ends


@pytest.mark.parametrize(("overrides", "ticks", "sleeps"), [({}, 1, False), ({}, 2, True), (ESP_IDF, 2, False)])
def test_tickless_idle_counts_whole_ticks_to_the_next_timeout(overrides, ticks, sleeps):
    overrides = overrides | {"rtos.tickless_idle": True, "mcu.wake_us": 100}
    assert measure_end_times_ms(f"1: work 900, delay {ticks}", overrides=overrides) == [ticks + 0.1 * sleeps]


def measure_callback_times_ms(*tasks, overrides=None, timer, until_ms=12):
    return [
        round(at_ms - 0.313, 3) for _, at_ms in run_script(*tasks, overrides=overrides, until_ms=until_ms)[8 + timer]
    ]


@pytest.mark.parametrize(("overrides", "expected"), [(None, [5]), (ZEPHYR, [6])])
def test_starting_a_running_timer_restarts_its_period(overrides, expected):
    assert measure_callback_times_ms("1: start 0, until 2, start 0", overrides=overrides, timer=0) == expected


@pytest.mark.parametrize(("overrides", "expected"), [(None, [7.1, 7.413, 7.726, 8.039, 10]), (ZEPHYR, [7.1, 9, 11])])
def test_a_late_timer_catches_up_on_freertos_and_not_on_zephyr(overrides, expected):
    assert measure_callback_times_ms("3: start 1, work 7100", overrides=overrides, timer=1) == expected


@pytest.mark.parametrize(("overrides", "expected"), [(None, [2, 4]), (ZEPHYR, [3])])
def test_a_stopped_timer_is_not_called_again(overrides, expected):
    assert measure_callback_times_ms("1: start 1, until 4, stop 1", overrides=overrides, timer=1) == expected


@pytest.mark.parametrize("overrides", [None, ZEPHYR])
def test_a_reset_stops_timers_and_restarts_the_tick_count(overrides):
    script = RtosScript(["1: start 1"], overrides)
    os, initial_entry_count = script.kernel, len(script.run(until_ms=10))
    os.power_down()
    os.power_up()
    os.start()
    assert len(script.run(until_ms=20)) == initial_entry_count
    assert os.tick_count == 10
    assert "timers" not in [task.name for task in os.tasks]
    script.timers[0].start()
    assert [e.task for e in script.run()[initial_entry_count:]] == [8]


def test_a_critical_section_makes_a_periodic_task_lose_time():
    """Nine ticks are lost in every 100 ms, so a second counts 910."""
    tasks = {
        "masks": {"period_ms": 100, "critical_ms": 10, "offset_ms": 50.5, "priority": 2},
        "paced": {"period_ms": 10, "cost_ms": 0.1, "pacing": "delay-until"},
    }
    result = twin.simulate(twin.load("bench-rtos", {"tasks": tasks, "duration_s": 1}))
    assert result.timing.tasks["paced"].jobs == 91
