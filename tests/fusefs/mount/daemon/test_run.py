"""`run` ends as its command did and leaves nothing behind, and an atomic job is all or nothing."""

import json
import os
import pty
import random
import shlex
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from backends import formats
from backends.store import Options
from fusefs.mount.daemon import control, mountpoints
from tests.mounting import COMMAND, fusefs, refusal, run, wait_until
from tests.trees import folder_contents, put, read, stored_size


def opened(store, **options):
    return formats.open_store(str(store), Options(**options))


def files(store, **options):
    def below(tree, path):
        for name, info in tree.list(path):
            child = os.path.join(path, name)
            yield from below(tree, child) if info.is_dir else [(child.decode(), read(tree, child))]

    with opened(store, **options) as reader:
        return dict(below(reader.head, b""))


def names(store):
    """The number of commits, the branches and the snapshots."""
    with opened(store) as reader:
        return len(list(reader.timeline())), sorted(reader.branches()), sorted(reader.snapshots())


@pytest.fixture
def store(tmp_path):
    formats.create(location := str(tmp_path / "s.got"), Options())
    with opened(location, writable=True) as writer:
        put(writer, {b"old/file": b"old\n"})
    return location


@pytest.fixture(params=["disk", "bucket"])
def anywhere(request, store):
    if request.param == "disk":
        return store
    location = request.getfixturevalue("s3").url("s")
    formats.create(location, Options())
    with opened(location, writable=True) as writer:
        put(writer, {b"old/file": b"old\n"})
    return location


bucket_only_in_soak = pytest.mark.parametrize(
    "anywhere", ["disk", pytest.param("bucket", marks=pytest.mark.soak)], indirect=True
)


class Job:
    """A shell in a mount, which does what it is told, a line at a time."""

    def __init__(self, store, point, *flags, command=("sh",)):
        self.point = str(point)
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        words = [COMMAND, "run", *flags, store, point, "--", *command]
        self.process = subprocess.Popen(words, text=True, start_new_session=True, **pipes)

    def tell(self, line):
        print(line, file=self.process.stdin, flush=True)

    def hear(self):
        return self.process.stdout.readline().strip()

    def do(self, line):
        """Returns the first line that it prints."""
        self.tell(f'echo "$(cd {self.point} && {line} || echo FAILED)"')
        said = self.hear()
        assert said != "FAILED"
        return said

    def end(self, status=0):
        self.tell(f"exit {status}")
        return self.wait()

    def wait(self):
        self.said = self.process.communicate(timeout=120)[1]
        assert "Traceback" not in self.said and "internal error" not in self.said
        assert not mountpoints.is_ours(self.point)
        return self.process.returncode


@pytest.fixture
def job(tmp_path):
    made = []

    def start(store, *flags, **options):
        made.append(Job(store, tmp_path / f"job{len(made)}", *flags, **options))
        return made[-1]

    yield start
    for each in made:
        with suppress(ProcessLookupError):
            os.killpg(each.process.pid, signal.SIGKILL)
        each.process.wait()
        for pipe in (each.process.stdin, each.process.stdout, each.process.stderr):
            pipe.close()
        wait_until(lambda point=each.point: not mountpoints.is_ours(point))


def script(store, point, text, *flags, **options):
    words = "sh", "-c", f"cd {point} && {text}"
    done = fusefs("run", *flags, store, point, "--", *words, check=False, **options)
    assert not mountpoints.is_ours(str(point))
    return done


def test_it_exits_as_its_command_did_and_keeps_what_a_failed_one_wrote(store, tmp_path):
    point = tmp_path / "mnt"
    assert script(store, point, "echo 1 > new; exit 7", "--snapshot", "s").returncode == 7
    assert files(store)["new"] == b"1\n"
    assert names(store)[2] == []
    assert script(store, point, "kill -TERM $$").returncode == 128 + signal.SIGTERM
    for program, status in (("no-such-program", 127), (tmp_path, 126)):
        done = fusefs("run", store, point, "--", program, check=False)
        assert (done.returncode, len(done.stderr.splitlines())) == (status, 1)


def test_the_command_has_the_callers_streams_descriptors_and_directory(store, tmp_path):
    (point := tmp_path / "mnt").mkdir()
    line = f"{COMMAND} run {store} . -- sh -c 'cat > new; cat old/file >&5' 5>&1"
    assert run("sh", "-c", line, input="typed", cwd=point).stdout == "old\n"
    assert files(store)["new"] == b"typed"
    assert not os.listdir(point)


def test_a_snapshot_names_the_result_in_another_format_too(tmp_path):
    store = tmp_path / "s.zip"
    done = script(store, tmp_path / "mnt", "echo 1 > a", "--create", "--snapshot", "v1")
    assert (done.returncode, done.stderr) == (0, "")
    assert fusefs("cat", "--at", "v1", store, "a").stdout == "1\n"


def test_a_scratch_job_leaves_the_store_as_it_was(store, tmp_path):
    before = folder_contents(store)
    done = script(store, tmp_path / "mnt", "echo more >> old/file; cat old/file", "--scratch")
    assert (done.returncode, done.stdout, done.stderr) == (0, "old\nmore\n", "")
    assert folder_contents(store) == before


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("s.zip", ["--atomic", "--create"], "--atomic is for got"),
        ("s.zarr", ["--snapshot", "v1", "--create"], "keeps no snapshots"),
        ("s.got", ["--snapshot", "main"], "is taken"),
        ("s.got", ["--atomic", "--snapshot", "a/b"], "cannot be a name"),
        ("s.got", ["--atomic", "--branch", "none"], "has no branch"),
        ("s.got", ["--atomic", "--scratch"], "needs a mount that writes"),
        ("s.got", ["--snapshot", "v1", "--scratch"], "needs a mount that writes"),
        ("s.got", ["--atomic", "--snapshot-every", "1h"], "one commit"),
        ("s.got", ["-m", "why"], "-m needs"),
    ],
)
def test_what_cannot_work_is_refused_before_the_command_starts(name, flags, cause, store, tmp_path):
    before = folder_contents(store)
    done = script(tmp_path / name, tmp_path / "mnt", "echo ran", *flags)
    assert done.returncode in (1, 2) and not done.stdout
    assert cause in done.stderr and len(done.stderr.splitlines()) == 1
    assert folder_contents(store) == before


COUNTER = """
import signal, sys
wanted = {signal.SIGINT, signal.SIGTERM, signal.SIGUSR1}
signal.pthread_sigmask(signal.SIG_BLOCK, wanted)
print("ready", flush=True)
with open(sys.argv[1], "w") as log:
    while (number := signal.sigwait(wanted)) != signal.SIGUSR1:
        print(number, file=log)
        print("got", flush=True)
"""


def test_a_signal_arrives_once_and_the_mount_outlasts_it(store, job, tmp_path):
    started = job(store, command=(sys.executable, "-c", COUNTER, tmp_path / "job0/log"))
    assert started.hear() == "ready"
    daemon = control.daemon_at(started.point)
    os.kill(daemon.pid, signal.SIGTERM)  # as a scheduler does to every process
    for send, number in ((os.kill, signal.SIGINT), (os.killpg, signal.SIGTERM)):
        send(started.process.pid, number)
        assert started.hear() == "got"
    daemon.status()
    os.kill(started.process.pid, signal.SIGUSR1)
    assert started.wait() == 0
    assert files(store)["log"] == b"2\n15\n"


def test_ctrl_c_ends_the_command_and_then_run_in_the_same_way(store, tmp_path):
    master, terminal = pty.openpty()
    inner = f"echo 1 > {tmp_path}/mnt/new; echo ready > /dev/tty; exec sleep 100"
    words = [COMMAND, "run", "--atomic", store, tmp_path / "mnt", "--", "sh", "-c", inner]
    with subprocess.Popen(["setsid", "-c", *words], stdin=terminal) as process:
        assert b"ready" in os.read(master, 100)
        os.write(master, b"\x03")
    os.close(master), os.close(terminal)
    assert process.returncode == -signal.SIGINT
    assert "new" not in files(store)


@pytest.mark.parametrize("victim", ["run", "group", "daemon", "run and daemon"])
def test_a_kill_leaves_no_mount_no_lock_and_nothing_of_an_atomic_job(victim, store, job):
    before, started = (files(store), names(store)), job(store, "--atomic")
    started.do("head -c 1000000 /dev/urandom > big && sync big")
    daemon = control.daemon_at(started.point)
    if "daemon" in victim:
        os.kill(daemon.pid, signal.SIGKILL)
    if victim == "daemon":
        assert started.end() == 1 and "daemon died" in started.said
    else:
        (os.killpg if victim == "group" else os.kill)(started.process.pid, signal.SIGKILL)
        assert started.process.stdout.read() == ""  # The command has gone too.
    daemon.wait_for_exit()
    wait_until(lambda: not mountpoints.is_ours(started.point))
    assert stored_size(store) > 1_000_000
    fusefs("gc", "--keep", "0", store)
    assert stored_size(store) < 100_000
    assert (files(store), names(store)) == before


STRAGGLER = """
import mmap, os, time
file = open("mapped", "w+b")
file.truncate(5)
mapped = mmap.mmap(file.fileno(), 0)
mapped[:] = b"dirty"
if os.fork() == 0:
    time.sleep(100)
os._exit(0)
"""


@pytest.mark.parametrize("flags", [["--atomic"], []], ids=["atomic", "plain"])
def test_a_file_that_is_still_being_written_fails_the_job_and_is_kept(store, job, flags):
    started = job(store, *flags, "--snapshot", "done")
    started.do(f"{sys.executable} -c {shlex.quote(STRAGGLER)} > /dev/null 2>&1")
    assert started.end() == 1
    assert "still writing 'mapped'" in started.said and "(pid " in started.said
    assert "done" not in fusefs("log", store).stdout
    if flags:
        assert "mapped" not in files(store)
        fusefs(*shlex.split(started.said.partition("run: fusefs ")[2]))
    assert files(store)["mapped"] == b"dirty"


def test_a_process_that_only_stays_in_the_mount_or_under_it_fails_nothing(store, job, tmp_path):
    (tmp_path / "job0").mkdir()
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, cwd=tmp_path / "job0"):
        started = job(store, "--atomic")
        started.do("echo 1 > new; sleep 60 > /dev/null 2>&1 & true")
        assert started.end() == 0 and files(store)["new"] == b"1\n"
    assert "under sleep (pid " in started.said and "cat" not in started.said


def test_an_unmount_under_the_command_is_a_failure(store, job):
    started = job(store, "--atomic")
    started.do("echo 1 > new")
    fusefs("unmount", started.point)
    assert started.end() == 1 and "nothing is stored" in started.said
    assert "new" not in files(store)


@bucket_only_in_soak
def test_a_job_is_one_commit_whatever_goes_on_meanwhile(anywhere, job, tmp_path):
    (source := tmp_path / "big").write_bytes(big := random.Random(0).randbytes(2 << 20))
    started = job(anywhere, "--atomic", "-m", "why", "--snapshot", "done")
    started.do(f"cp {source} big && sync big && echo 1 > small")
    fusefs("commit", started.point)
    assert "run -m" in refusal("commit", "-m", "early", started.point)
    assert "atomic job" in refusal("snapshot", started.point, "early")
    assert started.do("mkdir .snapshots/early 2> /dev/null; echo $?") == "1"
    assert files(anywhere) == {"old/file": b"old\n"}
    assert names(anywhere) == (2, ["main"], [])

    with opened(anywhere, writable=True) as other:
        put(other, {b"old/file": b"changed\n", b"theirs": b"2"})
    fusefs("gc", "--keep", "0", anywhere)
    assert started.do("sync . && cat old/file && test ! -e theirs") == "old"
    started.do("echo more >> big")
    assert (started.end(), started.said) == (0, "")
    expected = {"old/file": b"changed\n", "theirs": b"2", "big": big + b"more\n", "small": b"1\n"}
    assert files(anywhere) == expected
    assert names(anywhere) == (4, ["main"], ["done"])
    with opened(anywhere) as reader:
        assert next(reader.log()).message == "why"
        assert reader.snapshots()["done"].id == reader.head.id
        assert not reader.repository.refs.retired
    fusefs("check", anywhere)


@bucket_only_in_soak
def test_a_job_goes_on_after_a_purge_and_does_not_undo_it(anywhere, job):
    started = job(anywhere, "--atomic")
    started.do("cat old/file > /dev/null && echo 1 > first && sync first")
    fusefs("purge", "--yes", anywhere, "old/file")
    started.do("echo 2 >> first && echo 3 > old/second")
    assert (started.end(), started.said) == (0, "")
    assert files(anywhere) == {"first": b"1\n2\n", "old/second": b"3\n"}
    fusefs("check", anywhere)


def test_eight_jobs_of_which_two_fail_leave_exactly_six_results(anywhere, job):
    jobs, expected = [job(anywhere, "--atomic") for _ in range(8)], files(anywhere)
    for number, each in enumerate(jobs):
        each.do(f"mkdir new && echo {number} | tee old/{number} > new/{number} && sync new/*")
    for number, each in enumerate(jobs):
        each.tell(f"exit {3 * (number in (2, 5))}")
    assert [each.wait() for each in jobs] == [0, 0, 3, 0, 0, 3, 0, 0]
    for number in (0, 1, 3, 4, 6, 7):
        expected |= dict.fromkeys((f"old/{number}", f"new/{number}"), b"%d\n" % number)
    assert files(anywhere) == expected
    assert names(anywhere) == (2 + 6, ["main"], [])
    fusefs("check", anywhere)


def test_after_a_clash_the_command_in_the_error_merges_the_work(anywhere, job):
    started = job(anywhere, "--atomic", "--snapshot", "done")
    started.do("echo ours | tee new > old/file")
    with opened(anywhere, writable=True) as other:
        put(other, {b"old/file": b"theirs", b"other": b"1"})
    assert started.end() == 1
    assert "'old/file'" in started.said and len(started.said.splitlines()) == 1
    assert files(anywhere) == {"old/file": b"theirs", "other": b"1"}
    assert names(anywhere)[2] == []
    fusefs("gc", "--keep", "0", anywhere)
    fusefs(*shlex.split(started.said.partition("run: fusefs ")[2]), "--theirs")
    assert files(anywhere) == {"old/file": b"ours\n", "new": b"ours\n", "other": b"1"}


@bucket_only_in_soak
def test_two_jobs_that_append_the_same_line_do_not_both_succeed(anywhere, job):
    jobs = [job(anywhere, "--atomic") for _ in range(2)]
    for each in jobs:
        each.do("echo done >> old/file")
    for each in jobs:
        each.tell("exit 0")
    assert sorted(each.wait() for each in jobs) == [0, 1]
    assert files(anywhere) == {"old/file": b"old\ndone\n"}


@pytest.mark.parametrize(("how", "statuses"), [(">>", [0, 1]), (">", [0, 0])])
def test_two_jobs_that_make_the_same_file_clash_if_they_meant_to_append(store, job, how, statuses):
    jobs = [job(store, "--atomic") for _ in range(2)]
    for each in jobs:
        each.do(f"echo done {how} log")
    assert [each.end() for each in jobs] == statuses


def test_a_mount_of_the_branch_sees_a_job_at_once_and_loses_nothing(store, job, mount):
    mounted = mount(store)
    (mounted / "before").write_text("1")
    assert (mounted / "old/file").read_text() == "old\n" and not (mounted / "old/new").exists()
    started = job(store, "--atomic")
    started.do("cat before > old/new && echo job >> old/file")
    (mounted / "old/during").write_text("2")
    assert (started.end(), started.said) == (0, "")
    assert (mounted / "old/new").read_text() == "1"
    with open(mounted / "old/file", "a") as file:
        file.write("mount\n")
        file.flush()
        clashing = script(store, started.point, "echo lost > old/file", "--atomic")
        assert clashing.returncode == 1 and "open for writing" in clashing.stderr
    mounted.unmount()
    assert files(store) == {
        "before": b"1",
        "old/during": b"2",
        "old/file": b"old\njob\nmount\n",
        "old/new": b"1",
    }
    assert files(store, branch=names(store)[1][1])["old/file"] == b"lost\n"


def test_a_job_waits_for_another_writer_and_a_name_taken_meanwhile_is_reported(store, job):
    started = job(store, "--atomic", "--snapshot", "v1")
    started.do("echo 1 > new")
    status = json.loads(fusefs("status", "--json", store).stdout)
    assert [each["atomic"] for each in status["mounts"]] == [True]
    with opened(store, writable=True) as other:
        started.tell("exit 0")
        wait_until(lambda: not mountpoints.is_ours(started.point))
        other.add_snapshot("v1")
    assert started.wait() == 1 and "was committed, but no snapshot" in started.said
    assert files(store)["new"] == b"1\n"


def test_a_last_commit_that_fails_gives_exit_code_1_and_a_rescue_folder(s3, job):
    formats.create(store := s3.url("s"), Options())
    started = job(store)
    started.do("true")
    s3.fault = lambda request: 403 if request.method == "PUT" else None
    started.do("echo 1 > new")
    assert started.end() == 1
    s3.fault = None
    fusefs("copy", started.said.partition("files are in ")[2].strip(), store)
    assert files(store) == {"new": b"1\n"}


def test_work_that_can_be_given_no_branch_is_named_by_its_root(s3, job):
    formats.create(store := s3.url("s"), Options())
    started = job(store, "--atomic")
    started.do("echo 1 > new && sync new")
    s3.fault = lambda request: 403 if request.method == "PUT" else None
    assert started.end() == 1
    s3.fault = None
    assert files(store) == {}
    fusefs("gc", store)
    fusefs(*shlex.split(started.said.partition("run: fusefs ")[2]))
    assert files(store, branch="rescued") == {"new": b"1\n"}
