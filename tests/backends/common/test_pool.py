import threading

import pytest

from backends.common.pool import Jobs, Pool


def refuse(_):
    raise RuntimeError("can't start new thread")


def test_at_a_limit_on_threads_each_job_is_done_once(monkeypatch):
    done, jobs = [], Jobs(Pool(2, "test"), 2)
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse)
        assert jobs.submit(lambda: done.append("first") or 1).result() == 1
        with pytest.raises(ZeroDivisionError):
            jobs.submit(lambda: done.append("second") or 1 / 0).result()
    jobs.submit((ran := threading.Event()).set)
    assert ran.wait(30) and done == ["first", "second"]


def test_a_job_may_wait_for_others_of_a_full_pool():
    pool, began = Pool(1, "test"), threading.Event()
    outer = Jobs(pool, 1).submit(lambda: began.set() or Jobs(pool, 4).map(str, range(3)))
    assert began.wait(30) and outer.result() == ["0", "1", "2"]


def test_closing_waits_for_the_running_and_drops_those_beyond_the_width():
    jobs, done = Jobs(Pool(4, "test"), 1), []
    began, go_on = threading.Event(), threading.Event()
    jobs.submit(lambda: (began.set(), go_on.wait(30), done.append("running")))
    assert began.wait(30)
    jobs.submit(done.append, "waiting")
    threading.Timer(0.1, go_on.set).start()
    jobs.close()
    assert done == ["running"]
