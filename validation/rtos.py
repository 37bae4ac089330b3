"""Worst-case response times of random task sets, from simulation and from fixed-priority analysis, for the tests."""

import numpy as np

import twin

TaskSet = list[tuple[int, int]]
"""Period and cost in microseconds, the highest priority first."""


def generate_task_set(seed: int) -> TaskSet:
    """Draw two to seven tasks with a total load of 30 to 95 %, in any order of priority."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 8))
    utilizations = rng.dirichlet(np.ones(count)) * rng.uniform(0.3, 0.95)
    periods_us = 500 * rng.integers(2, 100, count)
    if seed % 2:
        periods_us.sort()
    return [
        (int(period), max(1, int(period * utilization)))
        for period, utilization in zip(periods_us, utilizations, strict=True)
    ]


def simulate_response_times_us(tasks: TaskSet, duration_s: float = 2) -> list[int]:
    overrides = {
        f"tasks.t{n}": {"period_ms": period / 1e3, "cost_ms": cost / 1e3, "priority": 100 - n}
        for n, (period, cost) in enumerate(tasks)
    }
    # Deadlines are irrelevant here, and a miss would trigger a remedy search.
    relaxed_deadlines = {f"tasks.t{n}.deadline_ms": 1e6 for n in range(len(tasks))}
    scenario = twin.load("bench-rtos", {**overrides, **relaxed_deadlines, "duration_s": duration_s})
    task_metrics = twin.simulate(scenario).timing.tasks
    return [round(1e3 * (task_metrics[f"t{n}"].worst_response_ms or 0)) for n in range(len(tasks))]


def analyze_response_times_us(tasks: TaskSet) -> list[int]:
    from response_time_analysis import fp, model

    model_tasks = [
        model.Task(
            model.Periodic(period=period),
            model.FullyPreemptive(model.WCET(cost)),
            model.Deadline(period),
            model.Priority(100 - n),
        )
        for n, (period, cost) in enumerate(tasks)
    ]
    task_set = model.taskset(*model_tasks)
    return [fp.rta(task_set, task, model.IdealProcessor()).response_time_bound for task in model_tasks]
