"""Timing and memory measurement that the benchmarks share."""

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import loky


def seconds(
    work: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    """The shortest wall time of `repeats` calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = work()
        times.append(clock() - start)
    return min(times), result


def cpu_seconds(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Like `seconds`, but unmoved by other processes' share of the cores."""
    return seconds(work, repeats, time.process_time)


def isolated(work: Callable[[], Any]) -> tuple[float, float, Any]:
    """Seconds, peak memory in MB and the result of one call in a new process."""
    with loky.ProcessPoolExecutor(max_workers=1) as pool:
        return pool.submit(_measured, work).result()


def report(label: str, text: str) -> None:
    """Print one measured line."""
    print(f"{label:<58} {text}", flush=True)


def _measured(work: Callable[[], Any]) -> tuple[float, float, Any]:
    elapsed, result = seconds(work)
    return elapsed, _peak_megabytes(), result


def _peak_megabytes() -> float:
    if sys.platform == "linux":
        # ru_maxrss would include the peak of the process that started this one.
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
