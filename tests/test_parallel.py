import os

import numpy as np
import pytest

from speso import Executor, InputError, SolveError, parallel


def test_workers_give_the_same_results_in_order_and_report_progress():
    def draw(seed):
        return np.random.default_rng(seed).random()

    seen = []
    pooled = Executor(workers=2, progress=lambda *step: seen.append(step))
    results = pooled.map(draw, parallel.seeds(1, 5), label="draws")
    assert results == Executor().map(draw, parallel.seeds(1, 5))
    assert len(set(results)) == 5
    assert seen == [("draws", done, 5) for done in range(6)]


def test_a_worker_that_dies_loses_no_result(tmp_path):
    def square(item):
        if item == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return item**2

    assert Executor(workers=2).map(square, range(6)) == [0, 1, 4, 9, 16, 25]
    assert (tmp_path / "died").exists()


def test_a_task_error_arrives_as_itself():
    def refuse(item):
        raise InputError("no")

    with pytest.raises(InputError, match="no"):
        Executor(workers=2).map(refuse, range(2))


def test_hosted_objects_keep_their_state_on_their_own_workers():
    class Counter:
        def __init__(self, start):
            self.total = start

        def add(self, step):
            if step is None:
                os._exit(1)
            self.total += step
            return self.total, os.getpid()

    with Executor(workers=2).hosted(Counter, [0, 10, 20]) as call:
        call("add", [(1,), (2,), (3,)])
        totals, pids = zip(*call("add", [(1,), (1,), (1,)]), strict=True)
        assert totals == (2, 13, 24)
        assert pids[0] == pids[2] != pids[1] != os.getpid()
        with pytest.raises(SolveError, match="worker died"):
            call("add", [(1,), (None,), (1,)])
