"""Measures the parallel speedup of a sweep. Run with `python -m validation.scaling`."""

import time

from twin.explore.runner import BaseScenario, Runner
from twin.scenario import compose_table

POINT_COUNT = 24
DURATION_S = 20


def _measure_sweep_s(jobs: int) -> float:
    base = BaseScenario(compose_table("stm32u5-lc3"), {"duration_s": DURATION_S})
    with Runner(base, timing_only=False, jobs=jobs) as runner:
        runner.run([{"seed": POINT_COUNT + index} for index in range(2 * jobs)])
        start_s = time.perf_counter()
        outcomes = runner.run([{"seed": seed} for seed in range(POINT_COUNT)])
        elapsed_s = time.perf_counter() - start_s
    if errors := [outcome.error for outcome in outcomes if outcome.error]:
        raise RuntimeError(errors[0])
    return elapsed_s


def measure_two_worker_speedup() -> float:
    """Return the speedup of two workers over one, for full simulations with distinct seeds.

    Worker startup is excluded from the timing. It needs two idle cores.
    """
    return _measure_sweep_s(1) / _measure_sweep_s(2)


if __name__ == "__main__":
    print(f"Two workers are {measure_two_worker_speedup():.2f} times as fast as one.")
