"""The hook through which pyfuse3 reaches trio, with a pipe in place of the kernel."""

import os
import threading

import pytest
import trio

from fusefs.mount.connection import loop
from fusefs.mount.connection.loop import Loop


class Session:
    """Uses the hooks as pyfuse3 does. A request is one byte: slow, quick, withdrawn or the end."""

    def __init__(self, most_idle):
        self.loop, self._most_idle = Loop(), most_idle
        self._trio = self.loop.hooks()
        self._requests, self._kernel = os.pipe()
        self.answered, self.may_finish = [], threading.Event()
        self.tasks = self.idle = self.started = 0

    def send(self, requests):
        os.write(self._kernel, requests)

    async def main(self):
        async with self._trio.open_nursery() as nursery:
            nursery.start_soon(self._task, nursery, name="first")
        os.close(self._requests), os.close(self._kernel)

    async def _task(self, nursery):
        self.tasks, self.started = self.tasks + 1, self.started + 1
        while self.idle <= self._most_idle and await self._is_readable():
            request = os.read(self._requests, 1)
            if request == b"w":  # withdrawn by the time that it is read
                assert not os.get_blocking(self._requests)
                os.read(self._requests, 1)
            if not self.idle:
                nursery.start_soon(self._task, nursery, name="further")
            if request == b"e":
                break
            if request == b"s":
                await self.loop.in_thread(self.may_finish.wait)
            self.answered.append(request)
        self.tasks -= 1

    async def _is_readable(self):
        self.idle += 1
        try:
            async with self._trio.Lock():
                await self._trio.lowlevel.wait_readable(self._requests)
        except trio.ClosedResourceError:
            return False
        finally:
            self.idle -= 1
        return True

    async def until(self, count):
        while len(self.answered) < count:
            await trio.sleep(0.001)

    def run(self, script):
        async def both():
            with trio.fail_after(60):
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self.main)
                    try:
                        await script()
                    finally:
                        self.may_finish.set()

        trio.run(both)


def test_quick_requests_are_answered_by_one_task():
    session = Session(most_idle=2)

    async def script():
        session.send(b"q" * 2000)
        await session.until(2000)
        session.send(b"e")

    session.run(script)
    assert session.started <= 3 and session.tasks == 0


@pytest.mark.parametrize("slow", [1, 50])
def test_requests_are_answered_while_others_wait_and_idle_tasks_end(slow):
    session = Session(most_idle=2)

    async def script():
        session.send(b"sq" * slow)
        await session.until(slow)
        assert session.answered == [b"q"] * slow
        session.may_finish.set()
        await session.until(2 * slow)
        session.send(b"q")
        await session.until(2 * slow + 1)
        await trio.sleep(0.01)
        assert session.tasks <= 3
        session.send(b"e")

    session.run(script)
    assert session.tasks == 0


def test_the_end_waits_for_a_request_that_is_on_a_thread():
    session = Session(most_idle=2)

    async def script():
        session.send(b"sqe")
        await session.until(1)

    session.run(script)
    assert (session.answered, session.tasks) == ([b"q", b"s"], 0)


def test_a_lone_slow_request_takes_no_thread_of_trio(monkeypatch):
    monkeypatch.setattr(loop, "_WAIT_MILLISECONDS", 60_000)
    monkeypatch.delattr(trio.to_thread, "run_sync")
    session = Session(most_idle=2)
    session.may_finish.set()

    async def script():
        session.send(b"q")
        for count in range(1, 20):
            await session.until(count)
            await trio.sleep(0.001)
            session.send(b"s")
        await session.until(20)
        session.send(b"e")

    session.run(script)
    assert session.started <= 3 and session.tasks == 0


def test_a_request_that_is_withdrawn_neither_blocks_nor_ends_the_session():
    session = Session(most_idle=2)

    async def script():
        session.send(b"w")
        while session.started < 2:
            await trio.sleep(0.001)
        session.send(b"qe")

    session.run(script)
    assert session.answered == [b"q"]
