"""Real worker processes, with a handler that does what the request names."""

import threading

import pytest

from twin import InputError
from twin.explore.point import Job
from twin.explore.pool import run_with_retry
from twin.workers.child import CompileLock
from twin.workers.pool import WorkerExitedError, WorkerPool

FAKE_WORKER = """
import json, os, time
from twin.workers.child import JobCancelledError, serve_requests

def handle_request(request, send, cancelled):
    action = request.get("action") or json.loads(request["job"])["table"]["name"]
    print("not a message")
    if action == "exit" or (action == "exit-once" and not os.path.exists("exited")):
        open("exited", "w").close()
        os._exit(9)
    if action == "wait":
        send("progress")
        cancelled.wait()
        raise JobCancelledError
    if action == "compile":
        send("compiling", active=True)
        time.sleep(1.5)
        send("compiling", active=False)
    return str(os.getpid()) if "action" in request else '{"passed": true}'

serve_requests(handle_request, "version")
"""


@pytest.fixture
def create_pool(monkeypatch, tmp_path, request):
    (tmp_path / "fake_worker.py").write_text(FAKE_WORKER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)

    def create(size=1, version="version", module="fake_worker"):
        pool = WorkerPool(module, size, version)
        request.addfinalizer(pool.close)
        return pool

    return create


def test_cancellation_keeps_the_process_and_a_timeout_replaces_it(create_pool):
    with create_pool().acquire() as worker:
        pid, cancelled = worker.run({"action": "pid"})["result"], threading.Event()
        assert worker.run({"action": "wait"}, lambda _: cancelled.set(), cancelled)["result"] is None
        assert worker.run({"action": "compile"}, timeout_s=1)["result"] == pid
        with pytest.raises(TimeoutError):
            worker.run({"action": "wait"}, timeout_s=0.1)
        assert worker.run({"action": "pid"})["result"] != pid


def test_warm_up_starts_the_spare_worker_and_close_interrupts_a_job(create_pool):
    pool = create_pool(size=2)
    with pool.acquire() as worker:
        worker.run({"action": "pid"})
    pool.warm_up({"action": "pid"})
    with pool.acquire() as first, pool.acquire() as second:
        assert (first.is_warm, second.is_warm) == (True, True)
        with pytest.raises(WorkerExitedError):
            first.run({"action": "wait"}, lambda _: pool.close())


def test_a_point_is_retried_once_after_a_crash(create_pool):
    with create_pool().acquire() as worker:
        outcomes = [run_with_retry(worker, Job({"name": name}, True)) for name in ("exit-once", "exit", "pass")]
    assert [outcome.passed for outcome in outcomes] == [True, False, True]
    assert "status 9" in outcomes[1].error


def test_a_worker_of_another_version_is_rejected(create_pool):
    with create_pool(version="newer").acquire() as worker, pytest.raises(InputError, match="another stethoscope-twin"):
        worker.run({"action": "pid"})


def test_a_worker_that_cannot_start_is_an_error(create_pool, tmp_path):
    (tmp_path / "broken.py").write_text("raise SystemExit(3)")
    with create_pool(module="broken").acquire() as worker, pytest.raises(InputError, match=r"start \(status 3\)"):
        run_with_retry(worker, Job({}, True))


def test_one_worker_compiles_while_the_others_wait(tmp_path):
    path, order = str(tmp_path / "lock"), []

    def wait_for_lock():
        lock = CompileLock(path)
        lock.acquire()
        order.append("waiter")
        lock.release()

    owner_lock, waiter = CompileLock(path), threading.Thread(target=wait_for_lock)
    owner_lock.acquire()
    waiter.start()
    waiter.join(0.3)
    order.append("owner")
    owner_lock.release()
    waiter.join()
    assert order == ["owner", "waiter"]
