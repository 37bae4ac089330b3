import pytest
import simpy

from twin.core.clock import Clock


def start_processes(env):
    log, store = [], simpy.Store(env, capacity=1)

    def produce_items():
        for item in range(4):
            yield store.put(item)
            log.append(("put", item, env.now))
            yield env.timeout(3)

    def consume_items():
        while True:
            try:
                log.append(("got", (yield store.get()), env.now))
                yield env.timeout(6)
            except simpy.Interrupt:
                log.append(("interrupted", None, env.now))

    def interrupt_process(process):
        yield env.timeout(9)
        process.interrupt()

    env.process(produce_items())
    env.process(interrupt_process(env.process(consume_items())))
    return log


def test_processes_run_as_in_a_plain_simpy_environment():
    environment, clock = simpy.Environment(), Clock()
    expected, log = start_processes(environment), start_processes(clock)
    environment.run(100)
    clock.advance(100)
    assert log == expected
    assert len(log) == 9


def test_simultaneous_callbacks_and_processes_run_in_scheduling_order():
    clock, order = Clock(), []
    clock.call_later(5, lambda _: order.append("after"))
    clock.timeout(5).callbacks.append(lambda _: order.append("timeout"))
    clock.call_at(5, order.append, "at")
    clock.call_at(6, order.append, "later")
    clock.advance(5)
    assert order == ["after", "timeout", "at"]
    assert clock.peek() == 6


def test_a_negative_delay_is_rejected():
    with pytest.raises(ValueError, match="in the past"):
        Clock().call_later(-1, print)
