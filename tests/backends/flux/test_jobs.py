"""The `.jobs` folder."""

import base64
import errno
import json
import os
import random
import subprocess

import pytest

from backends.errors import Damaged
from backends.flux.jobs import output
from backends.flux.jobs.ids import f58, id_of
from backends.waiting import WouldWait
from tests.backends.flux.stores import FilesStore, impatient, needs_flux, ref_of, treeobj, val
from tests.mounting import wait_until
from tests.trees import read

# As `flux job id` spells them.
NUMBER, F58, DOTTED = 6731191091817518, "ƒuZZybuNNy", "0017.e9fb.8df1.6c2e"
HEADER = (
    b'{"timestamp":1.5,"name":"header","context":{"version":1,"encoding":{"stdout":"UTF-8"}}}\n'
)


def event(data, stream="stdout"):
    context = {"stream": stream, "rank": "0"}
    try:
        context["data"] = data.decode()
    except UnicodeDecodeError:
        context |= {"data": base64.b64encode(data).decode(), "encoding": "base64"}
    return json.dumps({"timestamp": 2.5, "name": "data", "context": context}).encode() + b"\n"


def with_job(files, keys, **options):
    entry = files.dirref(keys)
    for level in reversed(DOTTED.split(".")):
        entry = files.dirref({level: entry})
    return files.root({"job": entry, "top": val(b"top")}, **options)


def with_log(files, *pieces):
    return with_job(files, {"guest": files.dirref({"output": files.valref(HEADER, *pieces)})})


def jobs(store):
    return store.hidden_folders(store.head)[b".jobs"]


def path(name):
    return f"{F58}/{name}".encode()


def test_every_spelling_of_an_id_is_understood():
    for text in (F58, "f" + F58[1:], DOTTED, f"job.{DOTTED}", str(NUMBER), hex(NUMBER)):
        assert id_of(text.encode()) == NUMBER
    assert (f58(NUMBER).decode(), f58(0).decode()) == (F58, "ƒ1")
    for text in ("", "f", "f0", "f" + "z" * 11, str(1 << 64), "-1", "1_0", "٣", "0.0.0.1", "1\n"):
        assert id_of(text.encode()) is None


def test_any_range_of_a_stream_is_what_was_written_while_its_log_grows(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "_STEP", 300)
    rng, files = random.Random(1), FilesStore(tmp_path)
    written, pieces, older = {"stdout": b"", "stderr": b""}, [], {}
    with with_log(files) as store:
        for _ in range(40):
            stream = rng.choice([*written])
            data = rng.choice([rng.randbytes(rng.randrange(400)), "é\0\n".encode()])
            written[stream] += data
            pieces.append(event(data, stream))
            with_log(files, *pieces).close()
            store.refresh()
            for name, expected in written.items():
                reader = jobs(store).open(path(name))
                assert jobs(store).stat(path(name)).size == reader.size == len(expected)
                start, size = rng.randrange(len(expected) + 1), rng.randrange(2000)
                assert reader.read(start, size) == expected[start : start + size]
                assert reader.extends(older.setdefault(name, reader))
                older[name] = reader


def test_a_long_log_is_decoded_once_and_not_on_the_loop(tmp_path):
    files, pieces = FilesStore(tmp_path), [event(b"%d" % n * 100_000) for n in range(4)]
    with with_log(files, *pieces) as store:
        with impatient(), pytest.raises(WouldWait):
            jobs(store).stat(path("stdout"))
        assert jobs(store).stat(path("stdout")).size == 400_000
        with_log(files, *pieces, event(b"more")).close()
        store.refresh()
        with impatient():
            assert jobs(store).stat(path("stdout")).size == 400_004


@pytest.mark.parametrize("bad", [b"not JSON\n", b"lost"])
def test_output_is_readable_up_to_the_damage(tmp_path, bad):
    files = FilesStore(tmp_path)
    with with_log(files, event(b"before"), bad, event(b"after")) as store:
        (files.path / ref_of(b"lost")).unlink(missing_ok=True)
        reader = jobs(store).open(path("stdout"))
        assert (reader.intact, reader.read(0, 6)) == (6, b"before")
        with pytest.raises(Damaged):
            read(jobs(store), path("stdout"))


def test_a_mount_has_the_jobs_unlisted_and_read_only_and_follows_them(tmp_path, mount):
    files = FilesStore(tmp_path)
    keys = {"R": val(b"cores"), "link": treeobj("symlink", {"target": "top"})}
    with_job(files, keys).close()
    mounted = mount(files.path)
    job = mounted / ".jobs" / str(NUMBER)
    assert sorted(os.listdir(mounted)) == ["job", "top"]
    assert os.listdir(mounted / ".jobs") == [F58]
    assert sorted(os.listdir(job)) == ["R", "link", "stderr", "stdout"]
    assert [(job / name).read_bytes() for name in ("R", "link")] == [b"cores", b"top"]
    assert not (mounted / ".jobs/1").exists()
    with pytest.raises(OSError, match=os.strerror(errno.EROFS)):
        (job / "R").write_bytes(b"")
    guest = mounted / "job" / DOTTED.replace(".", "/") / "guest"
    guest.mkdir()
    with open(job / "stdout", "rb", 0) as tail, open(guest / "output", "ab", 0) as log:
        for data in (b"one\n", b"\xfftwo"):
            log.write(HEADER + event(data))
            os.fsync(log.fileno())
            wait_until(lambda: os.fstat(tail.fileno()).st_size > tail.tell())
            assert tail.read() == data


def test_a_running_jobs_namespace_is_its_guest_folder(library, stand_in):
    files = library.files
    entry = files.dirref({"guest": treeobj("symlink", {"namespace": "job-1", "target": "."})})
    for level in reversed(DOTTED.split(".")):
        entry = files.dirref({level: entry})
    # The stand-in has one root for all namespaces.
    library.entries |= {"job": entry, "output": files.valref(HEADER, event(b"so far"))}
    stand_in.refresh()
    assert dict(jobs(stand_in).list(F58.encode()))[b"guest"].is_dir
    assert read(jobs(stand_in), path("stdout")) == b"so far"
    assert "left out 1 other namespace," in stand_in.left_out()[0]


@needs_flux
def test_an_open_stdout_follows_a_real_job_to_its_end(broker, mount, tmp_path):
    os.mkfifo(tmp_path / "go")
    script = f"echo one; read x <{tmp_path}/go; printf '\\377\\0two'; echo oops >&2"
    mounted = mount(broker.location, "--read-only")
    job = broker.flux("submit", "--urgency=hold", "sh", "-c", script)
    folder = mounted / ".jobs" / job
    wait_until(folder.exists)
    with open(folder / "stdout", "rb", buffering=0) as tail:
        broker.flux("job", "urgency", job, "default")
        wait_until(lambda: os.fstat(tail.fileno()).st_size == 4)
        seen = tail.read()
        (tmp_path / "go").write_text("\n")
        command = ["flux", "job", "attach", job]
        attached = subprocess.run(command, env=broker.env, input=b"", capture_output=True)
        wait_until(lambda: os.fstat(tail.fileno()).st_size == 9)
        assert seen + tail.read() == attached.stdout == b"one\n\xff\0two"
    wait_until(lambda: (folder / "stderr").read_bytes() == b"oops\n")
    for spelling in ("dec", "dothex", "hex", "kvs", "f58plain"):
        name = broker.flux("job", "id", f"--to={spelling}", job)
        assert (mounted / ".jobs" / name / "jobspec").exists()


@needs_flux
def test_fifty_jobs_show_what_flux_job_attach_prints(broker, mount):
    """Each task is a rank of the job. Some write one byte of a character and then the other."""
    scripts = (
        "echo task $FLUX_TASK_RANK",
        "head -c 70000 /dev/urandom",
        "printf '\\303'; sleep 0.05; printf '\\251 and no end of line'",
        "seq 3000; echo oops >&2",
        "true",
    )
    submit = ("submit", "-N1", "--tasks-per-node")
    ids = [broker.flux(*submit, str(1 + n % 3), "sh", "-c", scripts[n % 5]) for n in range(50)]
    broker.flux("queue", "drain")
    mounted, total = mount(broker.location, "--read-only", fresh=True), 0
    for job in ids:
        command = ["flux", "job", "attach", job]
        attached = subprocess.run(command, env=broker.env, input=b"", capture_output=True)
        assert (mounted / ".jobs" / job / "stdout").read_bytes() == attached.stdout
        total += len(attached.stdout)
    assert total > 19 * 70_000
