import threading

import pytest

from backends.common.pool import Pool


def refuse(_):
    raise RuntimeError("can't start new thread")


def test_at_a_limit_on_threads_each_job_is_done_once(monkeypatch):
    done = []
    with Pool(2, "test") as pool:
        with monkeypatch.context() as patch:
            patch.setattr(threading.Thread, "start", refuse)
            assert pool.submit(lambda: done.append("first") or 1).result(0) == 1
            with pytest.raises(ZeroDivisionError):
                pool.submit(lambda: done.append("second") or 1 / 0).result(0)
        assert pool.submit(threading.current_thread).result() is not threading.current_thread()
    assert done == ["first", "second"]
