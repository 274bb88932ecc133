"""Mixed work on one mount, for long enough to see whether anything grows."""

import gc
import os
import random
import shutil
import sqlite3
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path
from statistics import median

import pytest

from backends import formats
from backends.store import Options
from backends.tree import Info
from fusefs.worktree import moved_head
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.tree import WorkTree
from tests.mounting import SUFFIXES, fusefs, run
from tests.trees import folder_contents, stored_size

GIT = {
    **{f"GIT_{who}_NAME": "test" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_EMAIL": "test@example.org" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_DATE": "2020-01-01T00:00:00Z" for who in ("AUTHOR", "COMMITTER")},
}


def logs(tops, rng):
    """Three logs that stay open, and are cut back now and then, as copytruncate does."""
    with ExitStack() as held:
        files = [
            [held.enter_context(open(top / f"{n}.log", "ab", 0)) for top in tops] for n in "abc"
        ]
        while True:
            line = rng.randbytes(60).hex().encode() + b"\n"
            for file in rng.choice(files):
                file.write(line)
                if os.fstat(file.fileno()).st_size > 100_000:
                    file.truncate(0)
            yield 0.01


def database(tops, rng):
    with ExitStack() as held:
        connections = [held.enter_context(closing(sqlite3.connect(top / "db"))) for top in tops]
        for each in connections:
            each.execute("create table t(key integer primary key, value)")
        keys = range(2000)
        while True:
            rows = [(key, rng.randbytes(1000)) for key in keys]
            for each in connections:
                with each:
                    each.executemany("replace into t values(?, ?)", rows)
            keys = rng.sample(range(2000), 5)
            yield 0.2


def git(tops, rng):
    """A repository that gets ten commits, is packed and checked, and starts again."""
    while True:
        for number in range(10):
            name, text = f"{rng.randrange(5)}.txt", rng.randbytes(2000).hex()
            for repository in (top / "repository" for top in tops):
                if number == 0:
                    shutil.rmtree(repository, ignore_errors=True)
                    run("git", "init", "-q", "--template=", repository)
                (repository / name).write_text(text)
                last = [["gc", "-q"], ["fsck"]] if number == 9 else []
                for command in (["add", "."], ["commit", "-qm", str(number)], *last):
                    run("git", "-C", repository, *command, env=os.environ | GIT)
            yield 0.5


def files(tops, rng):
    while True:
        name, data = f"files/{rng.randrange(8)}/{rng.randrange(25)}", rng.randbytes(40_000)
        draw = rng.random()
        for path in (top / name for top in tops):
            if draw < 0.01:
                shutil.rmtree(path.parent, ignore_errors=True)
            elif draw < 0.2:
                path.unlink(missing_ok=True)
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.with_suffix(".tmp").write_bytes(data)
                path.with_suffix(".tmp").rename(path)
        yield 0.02


def snapshots(tops, rng):
    folder = tops[0] / ".snapshots"
    for number in count():
        (folder / str(number)).mkdir()
        run("tar", "-cf", "/dev/zero", "-C", folder / str(number), ".")
        if number >= 2:
            (folder / str(number - 2)).rmdir()
        yield 3


def work(job, tops, end):
    steps = 0
    with closing(job(tops, random.Random(job.__name__))) as pauses:
        for pause in pauses:
            steps += 1
            if time.monotonic() + pause > end:
                break
            time.sleep(pause)
    return steps


def measure(mounted, host):
    status = Path(f"/proc/{mounted.pid}/status").read_text()
    sizes, report = {"store": mounted.store, "live": host}, mounted.status()
    return {
        "memory MiB": int(status.split("VmRSS:")[1].split()[0]) / 1024,
        "descriptors": len(os.listdir(f"/proc/{mounted.pid}/fd")),
        "spool MiB": report["spool_bytes"] / 2**20,
        "caches MiB": report["memory_bytes"] / 2**20,
        **{f"{name} MiB": size_of(path) / 2**20 for name, path in sizes.items()},
    }


def size_of(path):
    while True:
        try:
            return stored_size(path)
        except FileNotFoundError:
            continue


def comparable(top):
    """Git's index holds inode numbers and times, so git itself compares the repositories."""
    found = {path: data for path, data in folder_contents(top).items() if b"/.git/" not in path}
    assert run("git", "-C", top / "repository", "status", "--porcelain").stdout == ""
    return found, run("git", "-C", top / "repository", "rev-parse", "HEAD").stdout


@pytest.mark.parametrize("seconds", [6, pytest.param(1800, marks=pytest.mark.soak)])
@pytest.mark.parametrize("format", ["got", "zip"])
def test_a_mount_under_mixed_work_stays_level(format, seconds, mount, tmp_path):
    mounted = mount(tmp_path / f"s{SUFFIXES[format]}", "--create", "--gc", "0", fresh=True)
    (host := tmp_path / "host").mkdir()
    end, samples = time.monotonic() + seconds, []
    jobs = (logs, database, git, files, snapshots)
    with ThreadPoolExecutor(len(jobs)) as pool:
        running = {job.__name__: pool.submit(work, job, (mounted.path, host), end) for job in jobs}
        while time.monotonic() < end and not any(map(has_failed, running.values())):
            samples.append((time.monotonic(), measure(mounted, host)))
            if len(samples) % 60 == 0:
                print({name: round(value) for name, value in samples[-1][1].items()}, flush=True)
            time.sleep(1)
    steps = {name: each.result() for name, each in running.items()}
    status = mounted.status()
    assert (status["last_error"], status["set_aside"], status["notes"]) == (None, [], [])
    mounted.remount()
    assert comparable(mounted.path) == comparable(host)
    fusefs("check", mounted)
    print(f"{format}, {seconds} s: {steps}")
    if seconds > 60:
        assert min(steps.values()) >= 100
        periods = [
            [each for at, each in samples if start <= at - end < start + seconds / 3]
            for start in (-seconds * 2 / 3, -seconds / 3)
        ]
        series = {name: [[x[name] for x in each] for each in periods] for name in samples[0][1]}
        for name, (before, last) in series.items():
            print(
                f"  {name}: median {median(before):.1f} then {median(last):.1f}, "
                f"most {max(before):.1f} then {max(last):.1f}"
            )
        before, last = series.pop("memory MiB")
        assert abs(median(last) - median(before)) <= 5
        assert max(last) < 150
        for name, (before, last) in series.items():
            assert median(last) <= 1.1 * median(before) + (8 if "MiB" in name else 4), name


def test_live_objects_stay_level_across_commits_and_collections(tmp_path):
    fusefs("init", location := tmp_path / "s.got")
    rng, counts = random.Random(0), []
    with formats.open_store(str(location), Options(writable=True), None) as store:
        tree = WorkTree(store)
        committer = Committer(tree, for_mount=True)
        nodes = [tree.create(tree.root, b"%d" % n, Info(0o100644, 0, 0, 0)) for n in range(20)]
        for _ in range(12):
            for node in nodes * 2:
                tree.files.write(node, 0, rng.randbytes(5000))
                committer.commit()
                tree.files.read(node, 0, 5000)
            store.gc(0, lambda _: None)
            moved_head.follow_collection(tree)
            gc.collect()
            # Unlike `gc.get_objects`, this counts bytes and the other objects that hold none.
            counts.append(sys.getallocatedblocks())
    # In the last six rounds, that is less than one object for each commit.
    assert counts[-1] - counts[5] < 240, str([each - counts[0] for each in counts])


def has_failed(future):
    return future.done() and future.exception() is not None
