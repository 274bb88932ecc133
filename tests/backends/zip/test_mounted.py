import errno
import hashlib
import json
import os
import random
import shutil
import sys
import threading
import time
import zipfile
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from tests.backends.zip.archives import (
    assembled,
    by_zipfile,
    extracted,
    files_of,
    flip,
    noise,
    passes_every_tool,
    prose,
    raw_entry,
    shown,
    tool,
    zipped,
)
from tests.mounting import COMMAND, fusefs, refusal, run, wait_until
from tests.trees import SHARED, folder_contents, needs_samples

SAMPLES = SHARED / "samples" / "zip"
soak = pytest.mark.soak


@pytest.fixture
def path(tmp_path):
    yield tmp_path / "a.zip"
    (tmp_path / "a.zip").unlink(missing_ok=True)


def write_durably(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def bytes_written(pid):
    return int(Path(f"/proc/{pid}/io").read_text().split("wchar:")[1].split()[0])


@soak
@needs_samples
def test_every_sample_mounts(mount):
    for name, expected in json.loads((SAMPLES / "expected.json").read_text()).items():
        env = os.environ | {"FUSEFS_PASSWORD": expected.get("password", "")}
        mounted = mount(SAMPLES / name, "--read-only", env=env)
        files = (
            each for each in mounted.path.rglob("*") if each.is_file() and not each.is_symlink()
        )
        found = {str(each.relative_to(mounted)): each for each in files}
        for file, wanted in expected["files"].items():
            each = found.pop(file)
            assert each.stat().st_size == wanted["size"]
            if file not in expected.get("may_fail", ()):
                assert hashlib.sha256(each.read_bytes()).hexdigest() == wanted["sha256"]
        others = [hashlib.sha256(each.read_bytes()).hexdigest() for each in found.values()]
        assert sorted(others) == sorted(expected.get("also_somewhere", []))
        for link, target in expected.get("symlinks", {}).items():
            assert os.readlink(mounted / link) == target
        for folder in expected.get("empty_dirs", ()):
            assert os.listdir(mounted / folder) == []
        for file, mode in expected.get("modes", {}).items():
            assert (mounted / file).stat().st_mode & 0o7777 == int(mode, 8)
        mounted.unmount()


@pytest.mark.parametrize("how_many", [1, pytest.param(4, marks=soak)])
@pytest.mark.parametrize("pattern", ["lib/*/ensurepip/_bundled/*.whl", "/usr/lib/jvm/*/lib/*.jar"])
def test_real_wheels_and_jars_match_zipfile(mount, pattern, how_many):
    top = Path("/" if pattern.startswith("/") else sys.base_prefix)
    found = sorted({each.resolve() for each in top.glob(pattern.lstrip("/"))})[:how_many]
    if not found:
        pytest.skip(f"there is no {pattern}")
    for each in found:
        assert files_of(folder_contents(mount(each, "--read-only"))) == by_zipfile(each)


def test_the_example_in_the_docs_runs(tmp_path):
    page = (Path(__file__).parents[3] / "docs/zip.md").read_text()
    script = page.split("```sh")[1].split("```")[0]
    search_path = f"{Path(COMMAND).parent}:{os.environ['PATH']}"
    try:
        done = tool("sh", "-ec", script, cwd=tmp_path, env=os.environ | {"PATH": search_path})
    finally:
        run("fusermount3", "-uz", tmp_path / "mnt", check=False)
    printed = [line for line in done.stdout.splitlines() if line in ("first", "second")]
    assert printed == ["second", "first"]


def test_other_programs_see_the_last_commit_while_it_is_mounted(mount, path):
    mounted = mount(path, "--create")
    script = """
        mkdir -p d/e void; seq 99999 > d/e/numbers; echo 1 > gone; echo 2 > old; ln -s d/e link
        sync gone; mv d moved; rm gone; echo 3 > new; mv new old; ln old twin; chmod 700 old
        touch -d @1600000001 moved/e/numbers; sync old
    """
    run("sh", "-ec", script, cwd=mounted)
    tree = folder_contents(mounted)
    passes_every_tool(path)
    assert extracted(path) == tree
    fusefs("snapshot", mounted, "one")
    write_durably(mounted / "old", b"4")
    assert by_zipfile(path)[b"old"] == b"4"
    mounted.unmount()
    fusefs("gc", "--keep", "0", path)
    passes_every_tool(path)
    past = mount(path, "--at", "one")
    assert folder_contents(past) == tree
    assert (past / "old").stat().st_mode & 0o777 == 0o700
    assert (past / "moved/e/numbers").stat().st_mtime == 1_600_000_001


def test_append_only_refuses_at_the_call(mount, path):
    mounted = mount(zipped(path, {"d/old": "1"}), "--append-only")
    write_durably(mounted / "d/new", b"2")
    for script in ("rm d/old", "mv d e", "echo 3 >> d/new", "chmod 700 d/old", "mkfifo f"):
        assert "not permitted" in run("sh", "-c", script, cwd=mounted, check=False).stderr
    mounted.unmount()
    assert by_zipfile(path) == {b"d/old": b"1", b"d/new": b"2"}


def test_append_only_stores_the_new_mode_and_time_of_a_directory(mount, path):
    mounted = mount(zipped(path, {"d/": ""}), "--append-only")
    write_durably(mounted / "d/new", b"1")
    run("sh", "-c", "chmod 710 d && touch -d @1600000000 d", cwd=mounted)
    mounted.unmount()
    assert by_zipfile(path) == {b"d/new": b"1"}
    passes_every_tool(path)
    run("unzip", path, "-d", out := path.with_name("out"))
    found = (mount(path) / "d").stat()
    assert found.st_mode == (out / "d").stat().st_mode == 0o40710
    assert found.st_mtime == 1_600_000_000


@pytest.mark.parametrize("script", ["mv d/headless moved", "mv d e", "truncate -s 9999 bad"])
def test_changing_a_damaged_file_does_not_hold_back_the_others(mount, path, script):
    zipped(path, {"d/headless": "1", "bad": noise(3_000_000)})
    flip(path, 0)
    flip(path, 5000)
    mounted = mount(path)
    run("sh", "-ec", script, cwd=mounted)
    write_durably(mounted / "new", b"2")
    with zipfile.ZipFile(path) as archive:
        assert (archive.read("new"), archive.getinfo("bad").file_size) == (b"2", 3_000_000)
    (mounted / "bad").unlink()


def test_damage_and_truncation_are_eio_and_the_mount_lives(mount, path):
    zipped(path, {"good": "1", "bad": noise(3_000_000), "cut": noise(3_000_000)})
    flip(path, 100_000)
    mounted = mount(path, "--read-only")
    os.truncate(path, 4_000_000)
    for name in ("bad", "bad", "cut"):
        with pytest.raises(OSError) as caught:
            (mounted / name).read_bytes()
        assert caught.value.errno == errno.EIO
    assert (mounted / "good").read_bytes() == b"1"


def test_status_and_check_name_an_unknown_method(mount, path):
    mounted = mount(assembled(path, raw_entry(b"odd", method=98)), "--read-only")
    with pytest.raises(OSError):
        (mounted / "odd").read_bytes()
    assert "PPMd" in fusefs("status", mounted).stdout
    checked = fusefs("check", path, check=False)
    assert (checked.returncode, "PPMd" in checked.stdout) == (1, True)


def test_each_bad_archive_gets_one_line_and_is_untouched(tmp_path):
    (tmp_path / "f").write_bytes(noise(100_000))
    tool("zip", "-qP", "secret", "locked.zip", "f", cwd=tmp_path)
    tool("zip", "-qs", "64k", "split.zip", "f", cwd=tmp_path)
    inner = (tmp_path / "locked.zip").read_bytes()
    outer = zipped(tmp_path / "cut.zip", {"inner.zip": inner, "more": "1"}).read_bytes()
    (tmp_path / "cut.zip").write_bytes(outer[: outer.index(inner) + len(inner)])
    causes = {
        "f": "not a ZIP",
        "locked.zip": "password",
        "split.zip": "split",
        "cut.zip": "truncated",
    }
    for name, cause in causes.items():
        before, env = (tmp_path / name).read_bytes(), os.environ | {"FUSEFS_PASSWORD": "wrong"}
        line = refusal("mount", tmp_path / name, tmp_path / "mnt", env=env)
        assert cause in line.replace(str(tmp_path / name), "")
        assert (tmp_path / name).read_bytes() == before


@pytest.mark.parametrize("entry_size", [9000, pytest.param(1_074_000, marks=soak)])
def test_adding_a_small_file_writes_little(mount, path, entry_size):
    mounted = mount(zipped(path, ((f"d/entry-{n}", bytes(entry_size)) for n in range(1000))))
    before = bytes_written(mounted.pid)
    write_durably(mounted / "new", b"small")
    print(written := bytes_written(mounted.pid) - before)
    assert 0 < written < 200_000


@pytest.mark.parametrize("files", [300, pytest.param(20_000, marks=soak)])
@pytest.mark.parametrize("largest", [10, 2000])
def test_small_files_take_little_more_room_than_with_zip(mount, path, tmp_path, files, largest):
    text = prose(largest)
    for number in range(files):
        (folder := tmp_path / "small" / str(number % 20)).mkdir(parents=True, exist_ok=True)
        (folder / f"f{number}").write_bytes(text[: number % largest])
    mounted = mount(path, "--create")
    run("cp", "-r", tmp_path / "small", mounted)
    mounted.unmount()
    tool("zip", "-qr0", "theirs.zip", "small", cwd=tmp_path)
    print(ratio := path.stat().st_size / (tmp_path / "theirs.zip").stat().st_size)
    assert ratio <= 1.1
    shutil.rmtree(tmp_path / "small")


@soak
def test_70000_entries(mount, path):
    mounted = mount(path, "--create")
    for number in range(70_000):
        (mounted / str(number)).write_bytes(b"%d" % number)
    run("sh", "-ec", "sync 0; rm 0 9; mv 1 moved", cwd=mounted)
    tree = folder_contents(mounted)
    mounted.unmount()
    passes_every_tool(path)
    assert (len(tree), extracted(path)) == (69_998, tree)


@soak
def test_a_5_gib_entry(mount, path):
    mounted = mount(path, "--create", fresh=True)
    with open(mounted / "large", "wb") as file:
        for offset in (0, (4 << 30) - 5, (5 << 30) - 10):
            file.seek(offset)
            file.write(b"0123456789")
    write_durably(mounted / "next", b"1")  # a commit writes by name, so this lies past 4 GiB
    run("sh", "-ec", "echo 2 > last; mv next moved; sync last", cwd=mounted)
    digest = run("cksum", mounted / "large").stdout.split()[:2]
    print(mounted.peak_mib())
    assert mounted.peak_mib() < 150
    mounted.unmount()
    passes_every_tool(path)
    assert run("sh", "-c", 'unzip -p "$0" large | cksum', path).stdout.split() == digest
    with zipfile.ZipFile(path) as archive:
        assert (archive.read("moved"), archive.getinfo("large").file_size) == (b"1", 5 << 30)


@pytest.mark.parametrize("compress", ["none", "deflate"])
@pytest.mark.parametrize("kills", [4, pytest.param(200, marks=soak)])
def test_sigkill_leaves_a_commit_with_every_fsynced_file(mount, path, tmp_path, kills, compress):
    rng, steps = random.Random(kills), count()
    inner = [zipped(tmp_path / "in.zip", {"f": prose(n)}).read_bytes() for n in (9, 9000, 900_000)]
    zipped(path, {f"filler/{n:0100}": "" for n in range(2000)})
    state = files_of(shown(path))
    allowed, synced = [state], []

    def work(rng):
        """Each step shows all at once, so a crash leaves the state before it or after it."""
        with suppress(OSError):
            for step in steps:
                old = allowed[-1]
                name, other = (b"%d.zip" % each for each in rng.sample(range(5), 2))
                if other in old and rng.random() < 0.4:
                    allowed.append(
                        {k: v for k, v in old.items() if k != other} | {name: old[other]}
                    )
                    os.rename(mounted / other.decode(), mounted / name.decode())
                else:
                    data = b"%d" % step + rng.choice(inner)
                    allowed.append(old | {name: data})
                    (mounted / "draft").write_bytes(data)
                    os.rename(mounted / "draft", mounted / name.decode())
                with open(mounted / name.decode()) as file:
                    os.fsync(file.fileno())
                del allowed[0]
                synced.append(step)

    interrupted = 0
    for number in range(kills):
        mounted = mount(path, "--compress", compress)
        worker = threading.Thread(target=work, args=(random.Random(number),))
        synced.clear()
        worker.start()
        if number % 2:
            # However slow the machine is, half of the kills have an fsynced file to lose.
            wait_until(lambda worker=worker: synced or not worker.is_alive())
        time.sleep(rng.uniform(0.01, 0.12))
        was_working = worker.is_alive()
        mounted.kill()
        worker.join()
        mounted.clean_up()
        assert was_working, "a call failed before the kill"
        assert synced or not number % 2
        size, seen = path.stat().st_size, files_of(shown(path))
        if number % 10 == 0:
            reader = mount(path, "--read-only")
            assert files_of(folder_contents(reader)) == seen
            reader.unmount()
        assert {name: data for name, data in seen.items() if name != b"draft"} in allowed
        allowed[:] = [{name: data for name, data in seen.items() if name != b"draft"}]
        fusefs("check", "--repair", path)
        interrupted += path.stat().st_size != size
        tool("unzip", "-tq", path)
    print(f"{interrupted} of {kills} kills came during a commit")
