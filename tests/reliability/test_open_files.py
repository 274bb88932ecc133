"""Kills and power cuts while files are held open, and while `gc` runs in the mount."""

import os
import random
import threading
import time
from contextlib import ExitStack, suppress

import pytest

from backends.errors import StoreError
from fusefs.mount.daemon import control
from tests.mounting import FORMATS, WITH_HISTORY, wait_until
from tests.reliability.disk import cuts
from tests.reliability.kinds import KINDS, open_store, problems
from tests.reliability.recording import Recording
from tests.reliability.test_power_cuts import Survivors
from tests.trees import contents, put


def stored(store):
    with open_store(store) as reader:
        return contents(reader.head)


def test_open_files_are_in_the_store_after_30_seconds(mount, tmp_path):
    """With the real timer, on all formats at once, and with nothing to hurry it."""
    stores = [KINDS[format].create(tmp_path / format) for format in FORMATS]
    for store in stores:
        with open_store(store, writable=True) as writer:
            put(writer, {b"truncated": b"what was here before"})
    mounts = [mount(store) for store in stores]
    with ExitStack() as held:
        held.enter_context(suppress(OSError))  # closing a file of a dead mount
        for each in mounts:
            for name in ("truncated", "log"):
                held.enter_context(open(each / name, "wb", buffering=0)).write(b"line\n")
        time.sleep(30)
        for each in mounts:
            each.kill()
    for store in stores:
        assert stored(store) == {b"log": b"line\n", b"truncated": b"line\n"}


class Joiner:
    """Copies parts into an output that it holds open and destroys each, with fsyncs between."""

    def __init__(self, kind, folder, count):
        rng = random.Random(count)
        self.parts = {b"part%d" % n: rng.randbytes(rng.randint(1, 9000)) for n in range(count)}
        self.store, self._collects = kind.create(folder), kind.has_history
        with open_store(self.store, writable=True) as writer:
            put(writer, self.parts)
        self.synced = self.collected = 0

    def run(self, mounted, pause, on_synced=lambda: None):
        daemon = control.daemon_at(str(mounted))
        with open(mounted / "joined", "wb", buffering=0) as output:
            for number, name in enumerate(self.parts):
                part = mounted / name.decode()
                output.write(part.read_bytes())
                if number % 3 == 0:
                    part.unlink()
                elif number % 3 == 1:
                    os.truncate(part, 0)
                else:
                    (mounted / "new").write_bytes(b"")
                    (mounted / "new").rename(part)
                with open(mounted / f"synced{number}", "wb", buffering=0) as marker:
                    marker.write(b"yes")
                    os.fsync(marker.fileno())
                self.synced += 1
                on_synced()
                pause(number)
                if self._collects and number % 2:
                    daemon.call("gc", 0)
                    self.collected += 1

    def verify(self, files, synced):
        """Returns how many parts are only in the output."""
        joined, whole = files.get(b"joined", b""), b"".join(self.parts.values())
        assert whole.startswith(joined)
        end = moved = 0
        for name, data in self.parts.items():
            end += len(data)
            if files.get(name) != data:
                assert not files.get(name) and len(joined) >= end, f"{name} is in neither place"
                moved += 1
        assert all(files.get(b"synced%d" % number) == b"yes" for number in range(synced))
        return moved


@pytest.mark.parametrize("kills", [2, pytest.param(100, marks=pytest.mark.soak)])
@pytest.mark.parametrize("format", FORMATS)
def test_a_kill_leaves_copied_bytes_in_one_place_or_the_other(format, kills, point, tmp_path):
    point.is_hurried, rng, moved = True, random.Random(kills), 0
    for number in range(kills):
        joiner = Joiner(KINDS[format], tmp_path / str(number), 60)
        mounted, goal = point.mount(joiner.store), rng.randint(4, 9)

        def work(joiner=joiner, mounted=mounted):
            with suppress(OSError, StoreError):
                joiner.run(mounted, lambda _: time.sleep(rng.random() * 0.06))

        (worker := threading.Thread(target=work)).start()
        wait_until(lambda: joiner.synced >= goal)  # noqa: B023
        time.sleep(rng.random() * 0.05)
        assert point.daemon.kill()
        worker.join()
        with open_store(joiner.store, writable=True) as store:
            moved += joiner.verify(contents(store.head), joiner.synced)
            assert problems(store) == []
        assert joiner.collected or format not in WITH_HISTORY
    assert moved >= kills
    print(f"{format}: {kills} kills, {moved} parts found in the open output alone")


@pytest.mark.parametrize(("parts", "most"), [(3, 2), pytest.param(9, 16, marks=pytest.mark.soak)])
@pytest.mark.parametrize("format", FORMATS)
def test_a_power_cut_leaves_copied_bytes_in_one_place_or_the_other(
    format, parts, most, point, tmp_path
):
    point.is_hurried, joiner = True, Joiner(KINDS[format], tmp_path / "disk", parts)
    mounted, returned = point.mount(joiner.store), []
    recording = Recording(point.daemon.process.pid, tmp_path / "disk")
    daemon = control.daemon_at(str(mounted))

    def until_the_timer_has_run(_):
        wait_until(lambda: daemon.status().uncommitted_entries == 0)

    joiner.run(mounted, until_the_timer_has_run, lambda: returned.append(recording.trace.position))
    point.unmount()
    recording.finish()
    survivors, rng, seen = Survivors(KINDS[format], tmp_path / "after"), random.Random(0), set()
    for cut in cuts(recording.start, recording.steps):
        synced = sum(position <= cut.position for position in returned)
        for image in cut.images(rng, most):
            seen.add(joiner.verify(survivors.state(image).files, synced))
    assert seen == set(range(parts + 1))
    print(f"{format}: {len(survivors)} states, with {joiner.collected} runs of gc")
