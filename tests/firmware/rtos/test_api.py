import numpy as np
import pytest

import twin

CYCLES_PER_MS = 160_000  # Cycles per millisecond on bench-rtos.


def run_tasks(*tasks, duration_s=0.1):
    return twin.simulate(twin.load("bench-rtos", {"duration_s": duration_s}), tasks=tasks)


def test_a_full_queue_blocks_the_sender_and_preserves_order():
    send_ticks, received_items = [], []

    def send_items(os):
        for item in range(5):
            yield os.queue("q", 2).send(item)
            send_ticks.append(os.tick_count)

    def consume_items(os):
        while True:
            yield os.delay(10)
            received_items.append((yield os.queue("q", 2).receive()))

    run_tasks(twin.Task("producer", 2, send_items), twin.Task("consumer", 1, consume_items))
    assert send_ticks == [0, 0, 10, 20, 30]
    assert received_items == [0, 1, 2, 3, 4]


def test_timeouts_return_none_at_the_tick():
    log = []

    def wait_with_timeouts(os):
        queue = os.queue("q", 1)
        yield os.cycles(CYCLES_PER_MS / 2)
        log.append(((yield queue.receive(3)), os.now_s))
        log.append(((yield queue.send("a", 0)), os.now_s))
        log.append(((yield queue.send("b", 2)), os.now_s))
        log.append(((yield os.take_notifications(4)), os.now_s))
        log.append(((yield os.semaphore("s").take(1)), os.now_s))

    run_tasks(twin.Task("waiter", 1, wait_with_timeouts))
    assert log == [(None, 0.003), (True, 0.003), (None, 0.005), (None, 0.009), (None, 0.010)]


def test_a_semaphore_goes_to_the_highest_waiter_and_counts_to_its_maximum():
    order = []

    def make_waiter(name, after):
        def run_task(os):
            yield os.delay(after)
            while (yield os.semaphore("s", 2).take()):
                order.append(name)
                yield os.delay(20)

        return run_task

    def give_tokens(os):
        yield os.delay(5)
        for _ in range(9):
            yield os.semaphore("s", 2).give()

    run_tasks(
        twin.Task("low", 1, make_waiter("low", 1)),
        twin.Task("high", 2, make_waiter("high", 2)),
        twin.Task("giver", 0, give_tokens),
    )
    assert order == ["high", "low", "high", "low"]


def test_a_notification_pre_empts_the_sender():
    def send_notification(os):
        yield os.cycles(2 * CYCLES_PER_MS)
        yield os.notify("urgent")
        yield os.cycles(2 * CYCLES_PER_MS)
        os.finish_job(0)

    def wait_for_notification(os):
        yield os.take_notifications()
        yield os.cycles(CYCLES_PER_MS)
        os.finish_job(0)

    tasks = run_tasks(
        twin.Task("slow", 1, send_notification, 4), twin.Task("urgent", 2, wait_for_notification)
    ).timing.tasks
    assert (tasks["urgent"].worst_response_ms, tasks["slow"].worst_response_ms) == (3, 5)
    assert tasks["slow"].deadline_misses == 1


def test_a_mutex_owner_loses_its_inherited_priority_when_the_waiter_times_out():
    def run_low(os):
        yield os.mutex("m").take()
        yield os.cycles(10 * CYCLES_PER_MS)
        os.finish_job(0)

    def run_middle(os):
        yield os.delay(2)
        yield os.cycles(CYCLES_PER_MS)
        os.finish_job(0)

    def run_high(os):
        yield os.delay(1)
        assert (yield os.mutex("m").take(3)) is None

    bodies = {"low": run_low, "middle": run_middle, "high": run_high}
    tasks = run_tasks(*(twin.Task(name, priority, bodies[name]) for priority, name in enumerate(bodies)))
    assert tasks.timing.tasks["middle"].worst_response_ms == 5


def run_busy_loop(os):
    while True:
        yield os.delay(0)


def yield_string(os):
    yield "soon"


def give_unowned_mutex(os):
    yield os.mutex("m").give()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (run_busy_loop, "without any time passing"),
        (yield_string, "yielded 'soon'"),
        (give_unowned_mutex, "without holding it"),
        (lambda os: None, "has no `yield`"),
    ],
)
def test_misuse_raises_an_error_that_names_the_task(body, message):
    with pytest.raises(twin.InputError, match=f"'mine'.*{message}"):
        run_tasks(twin.Task("mine", 1, body))


def discard_cycles(os):
    os.cycles(CYCLES_PER_MS)
    yield os.delay(1)


def discard_critical(os):
    os.critical(CYCLES_PER_MS)
    yield os.delay(1)


def discard_delay(os):
    yield os.cycles(CYCLES_PER_MS)
    os.delay(1)


def discard_receive(os):
    item = os.queue("q", 1).receive()
    yield os.cycles(CYCLES_PER_MS + item)


def yield_ticks(os):
    yield os.ticks(10)


def send_none(os):
    yield os.queue("q", 1).send(None)


def wait_fractional_ticks(os):
    yield os.semaphore("s").take(0.5)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (discard_cycles, r"test_api.py, line \d+: cycles\(\) is called but not yielded"),
        (discard_critical, "Write `yield from os.critical"),
        (discard_delay, "Write `yield os.delay"),
        (discard_receive, "continued after a blocking call"),
        (yield_ticks, "yielded a number of ticks"),
        (send_none, "would read as a timeout"),
        (wait_fractional_ticks, "Use an integer tick count"),
    ],
)
def test_misuse_that_would_change_the_timing_is_rejected(body, message):
    with pytest.raises(twin.InputError, match=message):
        run_tasks(twin.Task("mine", 1, body))


def test_a_cycle_cost_can_be_stored_and_summed():
    def run_task(os):
        cost = os.cycles(CYCLES_PER_MS)
        yield cost
        yield cost + os.cycles(CYCLES_PER_MS)
        os.finish_job(0)

    assert run_tasks(twin.Task("mine", 1, run_task)).timing.tasks["mine"].worst_response_ms == 3


def test_a_user_stage_processes_the_sound_and_costs_cpu_time():
    class Invert:
        def process(self, block):
            return -block

    base = {"duration_s": 1, "codec.kind": "pcm"}
    baseline = twin.simulate(twin.load("stm32u5-lc3", base))
    stage = {"stages.invert": {"kind": "custom", "cycles_per_sample": 1000}}
    inverted_result = twin.simulate(twin.load("stm32u5-lc3", base | stage), stages={"invert": Invert()})
    np.testing.assert_allclose(inverted_result.sound.received, -baseline.sound.received, atol=2**-15)
    assert inverted_result.timing.cpu_load_pct - baseline.timing.cpu_load_pct == pytest.approx(10, abs=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda os: os.delay(1), "Yield each kernel call"),
        (lambda os: os.cycles(100), "without any time passing"),
        (lambda os: os.cycles(float("nan")), "finite count"),
        (lambda os: os.cycles(-5), r"cycles\(-5\)"),
    ],
)
def test_a_loop_that_never_yields_is_rejected(call, message):
    def run_task(os):
        yield os.cycles(1)
        while True:
            call(os)

    with pytest.raises(twin.InputError, match=message):
        run_tasks(twin.Task("forgetful", 1, run_task))
