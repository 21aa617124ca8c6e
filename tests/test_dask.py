"""A real `dask scheduler` and its workers, all on 127.0.0.1."""

import json
import os
import socket
import subprocess
import sys
import time
from collections import namedtuple
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import speso
from speso import EngineError, Executor, InputError, SolveError, admm, parallel

pytest.importorskip("distributed")

# Given a host for everything that listens, Dask does not look for an outside address.
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start(self, *words):
        with (self.folder / f"{len(self.processes)}.log").open("w") as log:
            command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
            self.processes.append(
                subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=subprocess.STDOUT)
            )

    def start_scheduler(self):
        file = self.folder / "scheduler.json"
        self.start("scheduler", "--port", "0", "--scheduler-file", file)
        deadline = time.monotonic() + 120
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            assert self.processes[0].poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        self.url = json.loads(file.read_text())["address"]
        assert self.url.startswith("tcp://127.0.0.1:")

    def executor(self, workers):
        """Replace the workers that a test has killed."""
        running = sum(process.poll() is None for process in self.processes[1:])
        for _ in range(workers - running):
            self.start("worker", self.url, "--no-nanny", "--nthreads", "1", "--memory-limit", "0")
        with parallel.connect(self.url) as client:
            client.wait_for_workers(workers, timeout=120)
        return Executor(scheduler=self.url)

    def kill(self, pid):
        (process,) = (process for process in self.processes if process.pid == pid)
        process.kill()
        process.wait()


@contextmanager
def started(folder):
    cluster = Cluster(folder)
    try:
        cluster.start_scheduler()
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with started(tmp_path_factory.mktemp("dask")) as running:
        yield running


@pytest.fixture(scope="module")
def grid():
    return speso.load("pglib:case14_ieee")


def test_a_sweep_is_the_same_on_a_cluster(cluster, grid):
    options = {"mechanism": admm.Mechanism(noise="dynamic"), "runs": 7, "max_iterations": 15}
    there = admm.simulate(grid, executor=cluster.executor(2), **options)
    here = admm.simulate(grid, **options)
    pd.testing.assert_frame_equal(there.runs, here.runs, check_exact=True)
    assert here.runs["cost"].nunique() == 7


def test_items_arrive_as_they_are(cluster):
    point = namedtuple("point", "x y")
    items = [(len, "ab"), point(1, 2), {"a": [1]}, 3, 3]
    assert cluster.executor(2).map(repr, items) == [repr(item) for item in items]
    assert cluster.executor(2).map(repr, []) == []


def test_a_task_error_arrives_as_itself(cluster):
    def refuse(item):
        raise InputError("no")

    with pytest.raises(InputError, match="no"):
        cluster.executor(2).map(refuse, range(2))
    with pytest.raises(InputError, match="no"), cluster.executor(2).hosted(refuse, [1]):
        pass


def test_zones_on_workers_give_the_same_run(cluster, grid, cli):
    options = {"zones": 2, "mechanism": admm.Mechanism(noise="dynamic"), "seed": 3, "record": True}
    options |= {"max_iterations": 12, "strict": False}
    there = admm.solve(grid, executor=cluster.executor(2), **options)
    np.testing.assert_array_equal(there.record, admm.solve(grid, **options).record)
    words = ("admm", "pglib:case14_ieee", "--zones", 3, "--json")
    assert cli(*words, "--scheduler", cluster.url).json == cli(*words).json


def test_each_hosted_object_has_its_own_worker(cluster):
    class Keeper:
        def __init__(self, item):
            self.item = item

        def tell(self):
            return self.item, os.getpid()

    with cluster.executor(2).hosted(Keeper, ["north", "south"]) as call:
        items, pids = zip(*call("tell", [(), ()]), strict=True)
        assert items == ("north", "south")
        assert len(set(pids) - {os.getpid()}) == 2
        cluster.kill(pids[1])
        with pytest.raises(SolveError, match="worker died"):
            call("tell", [(), ()])


def test_killing_a_worker_during_a_sweep_loses_no_result(cluster):
    def draw(seed):
        time.sleep(0.05)
        return np.random.default_rng(seed).random(), os.getpid()

    seeds, results, victim = parallel.seeds(5, 40), {}, None
    for index, (value, pid) in cluster.executor(2).completed(draw, seeds):
        results[index] = value
        if victim is None:
            # The pause leaves it with finished results that have not been fetched.
            time.sleep(0.3)
            cluster.kill(victim := pid)
    assert [results[k] for k in range(40)] == [np.random.default_rng(s).random() for s in seeds]


def test_a_cluster_without_workers_and_then_without_a_scheduler(tmp_path, monkeypatch):
    with started(tmp_path) as own:
        with monkeypatch.context() as patch, pytest.raises(EngineError, match="no workers"):
            patch.setattr(parallel, "_WAIT_FOR_WORKERS", 0.2)
            Executor(scheduler=own.url).map(abs, [1])
        with pytest.raises(SolveError, match="was lost"):
            for _ in own.executor(1).completed(time.sleep, [0, 0.5, 5, 5]):
                own.kill(own.processes[0].pid)


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(parallel, "_WAIT_FOR_SCHEDULER", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(EngineError, match="Cannot reach"):
            Executor(scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}").map(abs, [1])
