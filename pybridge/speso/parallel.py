"""One executor for every sweep: in this process, on local workers, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import as_completed
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from speso import options
from speso.errors import EngineError, SolveError

T = TypeVar("T")
R = TypeVar("R")
Progress = Callable[[str, int, int], None]
"""Called with a sweep's label, the tasks done and the tasks in all."""

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)
_POOL_ATTEMPTS = 3


@dataclass(frozen=True, kw_only=True)
class Executor:
    """Runs independent tasks on `workers` spawned processes, or on the Dask `scheduler` URL.

    A task must depend only on its item, so that results are the same however it is run. The task
    of a worker that dies is run again.
    """

    workers: int = 1
    scheduler: str | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        options.count("workers", self.workers, at_most=1024)

    def map(self, task: Callable[[T], R], items: Iterable[T], *, label: str = "") -> list[R]:
        """Return `task(item)` for each item, in the items' order."""
        results = dict(self.completed(task, items, label=label))
        return [results[index] for index in range(len(results))]

    def completed(
        self, task: Callable[[T], R], items: Iterable[T], *, label: str = ""
    ) -> Iterator[tuple[int, R]]:
        """Yield each item's position and result as soon as it is ready."""
        todo = list(items)
        report = self.progress or (lambda *_: None)
        report(label, 0, len(todo))
        if self.scheduler is not None:
            results = _on_cluster(task, todo, self.scheduler)
        elif self.workers > 1 and len(todo) > 1:
            results = _on_workers(task, todo, self.workers)
        else:
            results = enumerate(map(task, todo))
        for done, result in enumerate(results, 1):
            yield result
            report(label, done, len(todo))


def seeds(seed: int | None, tasks: int) -> list[np.random.SeedSequence]:
    """One independent seed a task, for `np.random.default_rng`."""
    return np.random.SeedSequence(options.seed(seed)).spawn(tasks)


def _on_workers(task: Callable[[T], R], items: list[T], workers: int) -> Iterator[tuple[int, R]]:
    # loky spawns without re-running the user's script, and keeps its workers between sweeps.
    import loky

    pending = dict(enumerate(items))
    try:
        for _ in range(_POOL_ATTEMPTS):
            pool = loky.get_reusable_executor(max_workers=workers, timeout=60, env=ONE_THREAD)
            try:
                futures = {pool.submit(task, item): index for index, item in pending.items()}
                for future in as_completed(futures):
                    result = future.result()
                    del pending[futures[future]]
                    yield futures[future], result
            except loky.BrokenProcessPool:
                continue
            return
    finally:
        if pending:
            pool.shutdown(wait=True, kill_workers=True)
    raise SolveError(
        f"Workers died {_POOL_ATTEMPTS} times, most likely for lack of memory. Use fewer workers."
    )


def require_dask() -> Any:
    """Return the `distributed` module."""
    try:
        import distributed
    except ImportError:
        raise EngineError('Dask is not installed. In the checkout: pip install ".[dask]"') from None
    return distributed


def connect(scheduler: str) -> Any:
    """Return a client of the Dask scheduler at this URL; use it in a `with` block."""
    distributed = require_dask()
    try:
        return distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise EngineError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from error


def _on_cluster(task: Callable[[T], R], items: list[T], scheduler: str) -> Iterator[tuple[int, R]]:
    distributed = require_dask()
    with connect(scheduler) as client:
        try:
            client.wait_for_workers(1, timeout=120)
        except TimeoutError:
            raise EngineError(f"The Dask scheduler at {scheduler} has no workers.") from None
        futures = [client.submit(task, item, pure=False) for item in items]
        position = {future.key: index for index, future in enumerate(futures)}
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield position[future.key], future.result()
        except distributed.KilledWorker as error:
            raise SolveError(f"One task kept killing its worker: {error}") from error
