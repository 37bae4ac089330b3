"""Runs tasks that are scripted as sequences of kernel calls, on a kernel with zero overhead.

A task is `"PRIORITY: call, call, ..."`, and is identified by its index. The tick is 1 ms.

    work US, critical US, halt US     delay TICKS, until TICKS (after the previous `until`)
    send Q TIMEOUT, receive Q TIMEOUT     queue 0 has capacity 1, and queue 1 capacity 2
    give, take TIMEOUT                    a counting semaphore with a maximum of 2
    lock M TIMEOUT, unlock M              three mutexes; a recursive lock or a non-owner's unlock is skipped
    notify TASK, wait TIMEOUT
    start T, stop T                       timer 0 fires once after 3 ticks, timer 1 every 2

A timer's callback runs for 313 µs at priority 2, and is logged as task 8 or 9.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import twin
from twin.core.clock import MS, US, Clock
from twin.core.random import RandomStreams
from twin.core.trace import Trace
from twin.firmware.rtos.kernel import RtosKernel
from twin.firmware.rtos.sync import Mutex, Queue, Semaphore
from twin.firmware.rtos.task import Steps
from twin.firmware.rtos.timers import TimerService
from twin.hardware.load import Load


class CallRecord(NamedTuple):
    """The log entry of a completed call. `result` is 0 if the call failed or returns nothing."""

    task: int
    call: int
    result: int
    tick: int
    at_ms: float


class RtosScript:
    def __init__(self, tasks: Sequence[str], overrides: dict[str, Any] | None = None) -> None:
        bench = twin.load("bench-rtos", overrides or {})
        self.kernel = kernel = RtosKernel(Clock(), bench.rtos, bench.mcu, Load("mcu", 0), Trace(), RandomStreams(0))
        self.log: list[CallRecord] = []
        kernel.power_up()
        self._queues = [Queue(kernel, f"q{n}", n + 1) for n in range(2)]
        self._semaphore = Semaphore(kernel, "s", 2)
        self._mutexes = [Mutex(kernel, f"m{n}") for n in range(3)]
        timer_service = TimerService(kernel, 2)
        self.timers = [timer_service.create(3 - n, bool(n), partial(self._run_timer_callback, 8 + n)) for n in range(2)]
        self._tasks = [
            kernel.spawn(f"t{n}", int(priority), self._run_task(n, calls.split(",")))
            for n, (priority, calls) in enumerate(task.split(":") for task in tasks)
        ]
        kernel.start()

    def run(self, until_ms: int = 200) -> list[CallRecord]:
        self.kernel.clock.advance(until_ms * MS)
        return self.log

    def _log_call(self, task: int, call: int, result: int | None) -> None:
        kernel = self.kernel
        self.log.append(CallRecord(task, call, int(result or 0), kernel.tick_count, kernel.clock.now / MS))

    def _run_timer_callback(self, task_index: int) -> Steps[None]:
        yield 313 * US
        self._log_call(task_index, 0, 0)

    def _run_task(self, task_index: int, calls: list[str]) -> Steps[None]:
        kernel, tick = self.kernel, 0
        for index, call in enumerate(calls):
            name, *arguments = call.split()
            first_argument, second_argument = (*map(int, arguments), 0, 0)[:2]
            result = None
            match name:
                case "work":
                    yield first_argument * US
                case "critical":
                    yield from kernel.run_critical_section(first_argument * US)
                    yield 0
                case "halt":
                    kernel.suspend_cpu(first_argument * US)
                    yield 0
                case "delay":
                    yield kernel.delay(first_argument)
                case "until":
                    yield kernel.delay_until(tick := tick + first_argument)
                case "send":
                    result = yield self._queues[first_argument].send(100 * (task_index + 1) + index, second_argument)
                case "receive":
                    result = yield self._queues[first_argument].receive(second_argument)
                case "give":
                    yield self._semaphore.give()
                case "take":
                    result = yield self._semaphore.take(first_argument)
                case "lock":
                    if self._mutexes[first_argument].owner is not kernel.current:
                        result = yield self._mutexes[first_argument].take(second_argument)
                case "unlock":
                    if self._mutexes[first_argument].owner is kernel.current:
                        yield self._mutexes[first_argument].give()
                case "notify":
                    yield kernel.notify(self._tasks[first_argument])
                case "wait":
                    result = yield kernel.take_notifications(first_argument)
                case "start":
                    yield self.timers[first_argument].start()
                case "stop":
                    yield self.timers[first_argument].stop()
                case _:
                    raise ValueError(f"Unknown kernel call {call!r} in task {task_index}.")
            self._log_call(task_index, index, result)
