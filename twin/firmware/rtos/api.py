"""`Task` and `Rtos`: the public adapter that runs plain Python generators as RTOS tasks."""

import dis
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

from twin.core.clock import MS, SECOND, to_ns
from twin.core.errors import InputError
from twin.firmware.rtos.kernel import RtosKernel
from twin.firmware.rtos.periodic import PeriodicTask
from twin.firmware.rtos.scheduler import MAX_STEPS_PER_INSTANT
from twin.firmware.rtos.spec import MAX_PRIORITY, TaskSpec
from twin.firmware.rtos.sync import Mutex, Queue, Semaphore
from twin.firmware.rtos.task import Steps


class _Ticks(int):
    """A tick count. It has its own type so that yielding it is rejected instead of being read as nanoseconds."""


@lru_cache(maxsize=256)
def _find_discarded_call_offsets(code: CodeType) -> frozenset[int]:
    """Return the bytecode offsets of the calls in `code` whose return value is discarded."""
    instructions = list(dis.get_instructions(code))
    return frozenset(
        offset
        for predecessor, call, successor in zip(instructions, instructions[1:], instructions[2:], strict=False)
        if successor.opname == "POP_TOP"
        for offset in range(predecessor.offset + 2, successor.offset, 2)
        if call.opname.startswith("CALL")
    )


def _require_yield(method_name: str, keyword: str = "yield") -> None:
    """Raise InputError if the task discards the result of `method_name`, which would then take no simulated time."""
    frame = inspect.currentframe()
    frame = frame and frame.f_back and frame.f_back.f_back
    if frame and frame.f_lasti in _find_discarded_call_offsets(frame.f_code):
        raise InputError(
            f"{frame.f_code.co_filename}, line {frame.f_lineno}: {method_name}() is called but not "
            f"yielded. Write `{keyword} os.{method_name}(...)`."
        )


class Rtos:
    """The kernel API passed to a task's body. Yield every call that takes time, blocks or wakes another task.

    Queues, semaphores and mutexes are shared by name. A reset destroys them together with the tasks.
    """

    def __init__(self, os: RtosKernel) -> None:
        self._os = os
        self._queues: dict[str, Queue] = {}
        self._semaphores: dict[str, Semaphore] = {}
        self._mutexes: dict[str, Mutex] = {}
        self._last_call_ns = self._repeat_count = 0

    @property
    def now_s(self) -> float:
        return self._os.clock.now / SECOND

    @property
    def tick_count(self) -> int:
        return self._os.tick_count

    def cycles(self, count: float) -> int:
        """Spend `count` CPU cycles, which tasks of higher priority may pre-empt."""
        _require_yield("cycles")
        if not 0 <= count < math.inf:
            raise InputError(f"cycles({count!r}) needs a finite count, 0 or more.")
        task, now_ns = self._os.current, self._os.clock.now
        self._repeat_count = self._repeat_count + 1 if self._last_call_ns == now_ns else 0
        self._last_call_ns = now_ns
        if self._repeat_count > MAX_STEPS_PER_INSTANT:
            raise InputError(
                f"Task {task.name!r} called cycles() {MAX_STEPS_PER_INSTANT:,} times without any time passing. "
                "Yield each call."
            )
        return self._os.convert_cycles_to_ns(count)

    def critical(self, cycles: float) -> Steps[None]:
        """Spend `cycles` CPU cycles with interrupts masked. Use with `yield from`."""
        _require_yield("critical", "yield from")
        return self._run_critical_section(self.cycles(cycles))

    def _run_critical_section(self, duration_ns: int) -> Steps[None]:
        yield from self._os.run_critical_section(duration_ns)
        yield 0

    def ticks(self, duration_ms: float) -> int:
        """Convert `duration_ms` to ticks, rounding down as pdMS_TO_TICKS does (up on Zephyr)."""
        return _Ticks(self._os.convert_ms_to_ticks(duration_ms))

    def delay(self, ticks: int) -> int:
        """Block for `ticks` ticks, as vTaskDelay does."""
        _require_yield("delay")
        if not isinstance(ticks, int) or ticks < 0:
            raise InputError(f"delay({ticks!r}) needs an integer tick count, 0 or more. Use ticks(ms).")
        return self._os.delay(ticks)

    def delay_until(self, tick: int) -> int:
        """Block until the tick count reaches `tick`, as vTaskDelayUntil does."""
        _require_yield("delay_until")
        if tick % 1:
            raise InputError(f"delay_until({tick!r}) needs an integer tick count. Use ticks(ms).")
        return self._os.delay_until(int(tick))

    def notify(self, task: str) -> int:
        """Send a notification to the task named `task`, as xTaskNotifyGive does."""
        for candidate in self._os.tasks:
            if candidate.name == task:
                return self._os.notify(candidate)
        raise InputError(f"notify({task!r}): there is no such task. Check its name.")

    def take_notifications(self, timeout_ticks: int | None = None) -> int:
        """Wait as ulTaskNotifyTake does. The yield returns the notification count, or None after `timeout_ticks`."""
        return self._os.take_notifications(timeout_ticks)

    def queue(self, name: str, depth: int) -> Queue:
        """Return the queue `name`, created with `depth` slots on first use.

        It has `send(item, timeout_ticks)` and `receive(timeout_ticks)`.
        """
        if name not in self._queues:
            if depth < 1:
                raise InputError(f"queue({name!r}, {depth}) needs a depth of 1 or more.")
            self._queues[name] = Queue(self._os, name, depth)
        return self._queues[name]

    def semaphore(self, name: str, maximum: int = 1, initial: int = 0) -> Semaphore:
        """Return the semaphore `name`, created with count `initial` and limit `maximum` on first use.

        It has `give()` and `take(timeout_ticks)`.
        """
        if name not in self._semaphores:
            self._semaphores[name] = Semaphore(self._os, name, maximum, initial)
        return self._semaphores[name]

    def mutex(self, name: str) -> Mutex:
        """Return the mutex `name`, shared with `tasks.NAME.mutex`. It has `take(timeout_ticks)` and `give()`."""
        if name not in self._mutexes:
            self._mutexes[name] = Mutex(self._os, name)
        return self._mutexes[name]

    def finish_job(self, released_s: float) -> None:
        """Record the response time from `released_s` to now in `timing.tasks.NAME`."""
        self._os.finish_job(to_ns(released_s, SECOND))


@dataclass(frozen=True)
class Task:
    """A user-defined RTOS task.

    Args:
        name: Its key in `timing.tasks`.
        priority: 0 to 255; a larger value pre-empts a smaller one.
        body: A generator function that takes an `Rtos`. It is called again at each boot.
        deadline_ms: The response time above which `finish_job` counts a miss; None for no deadline.
        stack_bytes: The RAM reserved for its stack.
    """

    name: str
    priority: int
    body: Callable[[Rtos], Steps[None]]
    deadline_ms: float | None = None
    stack_bytes: int = 512

    def __post_init__(self) -> None:
        if not 0 <= self.priority <= MAX_PRIORITY:
            raise InputError(f"Task {self.name!r} has priority {self.priority}; use 0 to {MAX_PRIORITY}.")


def spawn_background_tasks(
    cores: Sequence[RtosKernel], specs: Mapping[str, TaskSpec], user_tasks: Sequence[Task]
) -> list[PeriodicTask]:
    """Spawn the scenario's `[tasks]`, which are returned, and `user_tasks`. They share mutexes by name."""
    adapters = [Rtos(core) for core in cores]
    periodic_tasks = []
    for name, spec in specs.items():
        for core in cores:
            core.require_unique_name(name)
        mutex = adapters[spec.core].mutex(spec.mutex) if spec.mutex else None
        periodic_tasks.append(PeriodicTask(cores[spec.core], name, spec, mutex))
    for task in user_tasks:
        deadline_ns = None if task.deadline_ms is None else to_ns(task.deadline_ms, MS)
        cores[0].spawn(task.name, task.priority, _run_validated_task(cores[0], task, adapters[0]), deadline_ns)
    return periodic_tasks


def _run_validated_task(os: RtosKernel, task: Task, rtos: Rtos) -> Steps[None]:
    """Run `task.body`, and reject any yielded value that the scheduler would misinterpret."""
    steps = task.body(rtos)
    if not inspect.isgenerator(steps):
        raise InputError(f"The body of task {task.name!r} has no `yield`. Yield its kernel calls.")
    call_result: Any = None
    while True:
        try:
            request = steps.send(call_result)
        except StopIteration:
            if not os.current.ready:
                raise _make_missing_yield_error(task) from None
            return
        if isinstance(request, _Ticks):
            raise InputError(
                f"Task {task.name!r} yielded a number of ticks. To wait for them, write `yield os.delay(os.ticks(ms))`."
            )
        if type(request) is not int or request < 0:
            raise InputError(
                f"Task {task.name!r} yielded {request!r}. Yield a call such as os.cycles(1000) "
                "or os.delay(1), and use `yield from` with os.critical()."
            )
        if request and not os.current.ready:
            raise _make_missing_yield_error(task)
        call_result = yield request


def _make_missing_yield_error(task: Task) -> InputError:
    return InputError(
        f"Task {task.name!r} continued after a blocking call without yielding. Yield each kernel call, as in "
        "`item = yield queue.receive()`."
    )
