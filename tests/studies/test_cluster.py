"""A Dask cluster on loopback whose workers are slow, absent or unlike the client.

The workers are threads of this process, so that a test can hold one up and watch the others.
"""

import concurrent.futures
import contextlib
import threading
import time
import traceback

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcc
from jaxcc.runtime.settings import current
from jaxcc.studies import cluster as module
from jaxcc.studies.folder import Folder
from tests.studies import toy

PATIENCE = 120  # seconds, which only a failing test waits


@contextlib.contextmanager
def started(workers, threads=1):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard": False}, "memory_limit": 0}  # only tests pause
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=threads, processes=False, **options
        ) as c,
        Client(c, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with started(1, threads=2) as client:
        yield client


def median(x, scenario):
    return np.median(x, axis=1)


def study():
    """Each chunk is a job of its own, since an estimator runs on the host."""
    return toy.study(estimators={"mean": toy.mean, "median": jaxcc.Batched(median)}, chunk_size=10)


def same(one, other):
    pd.testing.assert_frame_equal(one.summary(), other.summary(), check_exact=True)
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame(), check_exact=True)


def before_each_job(monkeypatch, action):
    compute = module.compute_chunks
    monkeypatch.setattr(
        module, "compute_chunks", lambda *args: (action(args[1][0]), compute(*args))[1]
    )


def after_each_save(monkeypatch, action):
    write = Folder.write
    monkeypatch.setattr(Folder, "write", lambda *args: (write(*args), action(args[1].span)))


def test_all_other_chunks_are_saved_while_the_first_is_slow(client, tmp_path, monkeypatch):
    saved, rest_saved = [], threading.Event()

    def count(span):
        saved.append(span)
        if len(saved) == 29:
            rest_saved.set()

    with monkeypatch.context() as patch:
        before_each_job(patch, lambda span: span == (0, 0, 10) and rest_saved.wait(PATIENCE))
        after_each_save(patch, count)
        result = study().run(150, seed=1, out=tmp_path, client=client)
    assert saved.index((0, 0, 10)) == 29
    same(result, study().run(150, seed=1))


def test_a_folder_resumes_though_its_checks_finish_out_of_order(client, tmp_path, monkeypatch):
    study().run(10, seed=1, out=tmp_path)
    second_taken, take = threading.Event(), module.Cluster._chunks
    before_each_job(monkeypatch, lambda span: span.scenario == 0 and second_taken.wait(PATIENCE))
    monkeypatch.setattr(module.Cluster, "_chunks", lambda *a: (take(*a), second_taken.set())[0])
    same(study().run(20, out=tmp_path, client=client), study().run(20, seed=1))


def test_few_results_wait_behind_a_slow_one(client, monkeypatch):
    begun, ahead, stalled, wait = [], [], threading.Event(), module.concurrent.futures.wait

    def watch(running, *args):
        if len(running) == 1 and not stalled.is_set():
            ahead.append(len(begun))
            stalled.set()
        return wait(running, *args)

    monkeypatch.setattr(module, "_MOST_AHEAD", 4)
    monkeypatch.setattr(module.concurrent.futures, "wait", watch)
    before_each_job(
        monkeypatch,
        lambda span: stalled.wait(PATIENCE) if span == (0, 0, 10) else begun.append(span),
    )
    result = study().run(150, seed=1, keep=False, client=client)
    assert 4 <= ahead[0] < 4 + 6
    pd.testing.assert_frame_equal(
        result.summary(), study().run(150, seed=1).summary(), check_exact=True
    )


def test_workers_get_the_device_and_precision(client, monkeypatch):
    seen = set()
    before_each_job(monkeypatch, lambda span: seen.add((current().device, current().precision)))
    with jaxcc.using(device="cpu:0", precision="float32"):
        toy.study().run(10, seed=1, client=client)
    assert seen == {("cpu:0", "float32")}


@pytest.mark.skipif(jax.default_backend() == "tpu", reason="this machine has a TPU")
def test_a_worker_without_the_device_is_reported_once(client):
    with pytest.warns(jaxcc.JaxccWarning) as caught, jaxcc.using(device="tpu"):
        study().run(30, seed=1, client=client)
    assert sum("no tpu on a worker" in str(item.message) for item in caught) == 1


@pytest.mark.parametrize("owner", [jax, module], ids=["jax", "jaxcc"])
def test_a_worker_with_another_version_is_refused(client, monkeypatch, owner):
    submit = client.submit

    def changed_on_the_way(*args, **options):
        monkeypatch.setattr(owner, "__version__", "0.0.7")
        return submit(*args, **options)

    monkeypatch.setattr(client, "submit", changed_on_the_way)
    with pytest.raises(jaxcc.DataError, match=r"A worker has .*0\.0\.7.*, and this computer"):
        study().run(10, seed=1, client=client)


@pytest.mark.thorough
def test_a_cluster_without_workers_says_so_and_can_be_waited_for(capsys, monkeypatch):
    with started(0) as client:
        with pytest.raises(jaxcc.DataError, match=r"has no workers, and none joined within 0\.1 s"):
            study().run(20, seed=1, client=client, timeout=0.1)
        assert capsys.readouterr().err.count("has no workers. Waiting up to 0.1 s.") == 1

        count = module.Cluster._threads
        monkeypatch.setattr(
            module.Cluster, "_threads", lambda self: (count(self), client.cluster.scale(1))[0]
        )
        same(study().run(100, seed=1, client=client), study().run(100, seed=1))
    said = capsys.readouterr().err
    assert said.count("Waiting until one joins.") == said.count("A worker has joined") == 1


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("lose", "message"),
    [
        (lambda client: client.cluster.scale(0), "lost all its workers, and none joined"),
        (lambda client: client.cluster.close(), "The cluster was lost|lost all its workers"),
        (lambda client: client.close(), "The cluster was lost"),
    ],
    ids=["workers", "scheduler", "client"],
)
def test_a_run_that_loses_its_cluster_stops_and_resumes(tmp_path, monkeypatch, lose, message):
    with started(1) as client, monkeypatch.context() as patch:
        after_each_save(patch, lambda span: span == (0, 100, 110) and lose(client))
        with pytest.raises(jaxcc.DataError, match=message):
            study().run(1000, seed=1, out=tmp_path, client=client, timeout=0)
    resumed = study().run(200, out=tmp_path)
    assert resumed.reused > 0
    pd.testing.assert_frame_equal(resumed.to_frame(), study().run(200, seed=1).to_frame())


def wait_until(condition):
    end = time.monotonic() + PATIENCE / 4
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.01)


def set_status(client, worker, name):
    """Change a worker's status as its memory monitor would, and let the scheduler hear of it."""
    from distributed import Status

    worker.loop.add_callback(setattr, worker, "status", Status[name])
    wait_until(lambda: client.cluster.scheduler.workers[worker.address].status.name == name)


@pytest.fixture
def impatient(monkeypatch):
    """Poll quickly, and fail a run that would wait for ever."""
    wait, end = concurrent.futures.wait, time.monotonic() + PATIENCE / 4

    def limited(running, seconds, until):
        assert time.monotonic() < end, "the study hangs"
        return wait(running, 0.05, until)

    monkeypatch.setattr(concurrent.futures, "wait", limited)


@pytest.mark.parametrize("status", ["paused", "closing_gracefully"])
def test_workers_that_take_no_work_are_not_waited_for_beyond_the_timeout(impatient, capsys, status):
    with started(1) as client:
        set_status(client, client.cluster.workers[0], status)
        with pytest.raises(jaxcc.DataError, match=r"paused .* within 0\.1 s\. .* more memory"):
            study().run(20, seed=1, client=client, timeout=0.1)
    assert capsys.readouterr().err.count("or are closing. Waiting up to 0.1 s.") == 1


@pytest.mark.thorough
def test_a_paused_worker_is_waited_for_while_it_finishes_a_job(impatient, monkeypatch):
    def pause_for_a_while(span):
        if span == (0, 0, 10):
            known = client.cluster.scheduler.workers[worker.address]
            wait_until(lambda: known.metrics.get("task_counts", {}).get("executing"))
            set_status(client, worker, "paused")
            time.sleep(0.5)
            set_status(client, worker, "running")

    expected = study().run(20, seed=1)
    with started(1) as client:
        worker = client.cluster.workers[0]
        before_each_job(monkeypatch, pause_for_a_while)
        same(study().run(20, seed=1, client=client, timeout=0), expected)


@pytest.mark.thorough
def test_jobs_that_a_paused_worker_holds_go_to_the_others(impatient, monkeypatch):
    from distributed import get_worker

    def pause_with_a_job_waiting(span):
        if get_worker() is worker:
            wait_until(lambda: worker.state.ready)
            set_status(client, worker, "paused")
        else:  # an idle worker would take the waiting job too soon
            wait_until(lambda: worker.status.name == "paused")

    expected = study().run(100, seed=1)
    with started(2) as client:
        worker = client.cluster.workers[0]
        before_each_job(monkeypatch, pause_with_a_job_waiting)
        same(study().run(100, seed=1, client=client, timeout=0), expected)
        assert worker.status.name == "paused"


@pytest.mark.thorough
def test_a_scheduler_that_stops_waiting_for_workers_is_explained(impatient):
    import dask

    with (
        dask.config.set({"distributed.scheduler.no-workers-timeout": "100ms"}),
        started(0) as client,
        pytest.raises(jaxcc.DataError, match="scheduler gave up waiting for a worker"),
    ):
        study().run(20, seed=1, client=client)


def fail(kind, *args):
    raise kind("the user's own")


class Unloadable:
    def __call__(self, x):
        return x.mean()

    def __reduce__(self):
        return fail, (FileNotFoundError,)


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        (OSError, {"simulate": lambda key, scenario: fail(OSError)}),
        (FileNotFoundError, {"estimators": {"mine": Unloadable()}}),
        *(
            (kind, {"estimators": {"mine": jaxcc.Batched(lambda x, s, kind=kind: fail(kind))}})
            for kind in (ConnectionError, TimeoutError, concurrent.futures.CancelledError)
        ),
    ],
    ids=["simulator", "unpickling", "connection", "timeout", "cancelled"],
)
def test_an_error_of_the_users_is_raised_with_its_traceback(client, kind, changes):
    with pytest.raises(kind, match="the user's own") as caught:
        toy.study(**changes).run(10, seed=1, client=client)
    assert traceback.extract_tb(caught.tb)[-1].name == "fail"


def test_an_error_in_saving_is_not_taken_for_a_lost_cluster(client, tmp_path, monkeypatch):
    after_each_save(monkeypatch, lambda span: fail(OSError))
    with pytest.raises(OSError, match="the user's own"):
        study().run(10, seed=1, out=tmp_path, client=client)


def test_code_that_exits_does_not_take_its_worker_with_it(impatient):
    leaving = toy.study(simulate=lambda key, scenario: fail(SystemExit))
    with started(1) as client:
        with pytest.raises(RuntimeError, match="own code raised SystemExit"):
            leaving.run(10, seed=1, client=client, timeout=0)
        assert client.nthreads()


@pytest.mark.parametrize("timeout", [-1, float("nan"), "60", True])
def test_a_timeout_is_a_number_of_seconds(timeout):
    with pytest.raises(jaxcc.DataError, match="number of seconds"):
        toy.study().run(10, timeout=timeout)


def test_a_timeout_is_not_mistaken_for_a_limit_on_a_local_run():
    with pytest.raises(jaxcc.DataError, match="does not limit a local run"):
        toy.study().run(10, timeout=60)
