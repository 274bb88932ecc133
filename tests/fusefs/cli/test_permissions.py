"""Nothing becomes readable by someone who could not read it before."""

import os
import stat
import tarfile
import zipfile
from pathlib import Path

import pytest

from tests.fusefs.cli.running import as_json, attempt, lines, values, write
from tests.mounting import SUFFIXES, refusal, run

HOLDERS = [
    ["s.got"],
    ["s.sqlite"],
    ["--format", "flux", "state"],
    ["--format", "flux", "content.files"],
]
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")


@pytest.fixture(autouse=True)
def _a_source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = os.umask(0o022)
    os.makedirs("src/sub")
    Path("src/sub/file").write_text("text")
    yield
    os.umask(before)


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def parts(store):
    return [Path(store), *Path(store).rglob("*")]


def modes(store):
    return {mode(each) & 0o777 for each in parts(store)}


def acl(path):
    return run("getfacl", "-cnE", path).stdout.split()


@pytest.mark.parametrize("holder", HOLDERS, ids=lambda words: words[-1])
@pytest.mark.parametrize("command", ["init", "copy src"])
def test_a_new_store_is_its_owners_alone(command, holder):
    lines(*command.split(), *holder)
    assert modes(holder[-1]) <= {0o600, 0o700}


def test_an_empty_folder_is_closed_when_it_becomes_a_store():
    os.mkdir("s.got")
    write("s.got", {"key": b"value"})
    assert modes("s.got") == {0o600, 0o700}


@pytest.mark.parametrize("holder", HOLDERS, ids=lambda words: words[-1])
def test_a_groups_store_keeps_its_modes_whatever_a_writers_umask(holder):
    os.chmod(".", 0o2775)
    os.umask(0o002)
    lines("init", *holder)
    for umask in (0o077, 0):
        os.umask(umask)
        write(holder[-1], {"key": os.urandom(1 << 20)}, f"at-{umask}")
        assert modes(holder[-1]) <= {0o660, 0o770}


@needs_root
@pytest.mark.parametrize("holder", HOLDERS, ids=lambda words: words[-1])
def test_what_root_writes_stays_the_owners(holder):
    lines("init", *holder)
    run("chown", "-R", "1234:1235", holder[-1])
    lines("copy", "src", holder[-1])
    assert {(x.stat().st_uid, x.stat().st_gid) for x in parts(holder[-1])} == {(1234, 1235)}


@pytest.mark.parametrize(
    ("path", "private", "expected"),
    [
        ("sub/file", 0o644, 0o644),
        ("sub/file", 0o640, 0o640),
        ("sub", 0o711, 0o600),
        ("", 0o700, 0o600),
    ],
)
@pytest.mark.parametrize("source", ["src", "src.tar"])
def test_a_zip_is_as_private_as_what_is_in_it(source, path, private, expected):
    lines("copy", "src", "old.zip")
    os.chmod(f"src/{path}", private)
    run("tar", "cf", "src.tar", "-C", "src", ".")
    lines("copy", source, "new.zip")
    said = attempt("copy", source, "old.zip").stderr
    assert mode("new.zip") == mode("old.zip") == expected
    assert ("private" in said) == (expected != 0o644)


@pytest.mark.parametrize("store", ["s.zip", "s.sqlite", "s.tar"])
def test_a_mode_that_the_source_lacks_is_not_applied(store):
    if store == "s.sqlite":
        lines("copy", "src", store)
    elif store == "s.tar":
        run("tar", "cf", store, "-C", "src", "sub/file")
    else:
        with zipfile.ZipFile(store, "w") as archive:
            (entry := zipfile.ZipInfo("sub/file")).create_system = 0
            archive.writestr(entry, "text")
            entry.external_attr = 0
    os.chmod(store, 0o600)
    lines("copy", store, "new")
    assert (mode("new"), mode("new/sub")) == (0o700, 0o700)
    os.makedirs("old/sub", 0o750)
    os.chmod("old", 0o710)
    Path("old/sub/file").touch(0o640)
    lines("copy", store, "old")
    assert (mode("old"), mode("old/sub"), Path("old/sub/file").read_text()) == (
        0o710,
        0o750,
        "text",
    )
    if store != "s.tar":
        assert (mode("new/sub/file"), mode("old/sub/file")) == (0o600, 0o640)


@needs_root
@pytest.mark.parametrize("store", ["s.zip", "s.sqlite"])
def test_an_owner_that_the_source_lacks_is_not_applied(store):
    lines("copy", "src", store)
    Path("src/sub/file").write_text("another text")
    run("chown", "-R", "1234:1235", "src")
    lines("copy", store, "src")
    assert {(x.stat().st_uid, x.stat().st_gid) for x in parts("src")} == {(1234, 1235)}


@pytest.mark.parametrize("suffix", SUFFIXES.values())
def test_set_id_bits_do_not_come_out_of_a_zip(suffix):
    entry = zipfile.ZipInfo("tool")
    entry.external_attr = 0o106755 << 16
    with zipfile.ZipFile("download.zip", "w") as archive:
        archive.writestr(entry, "a program")
    lines("copy", "download.zip", f"s{suffix}")
    assert not as_json("ls", f"s{suffix}")[0]["mode"] & 0o6000


def test_flux_shows_its_files_as_private(mount):
    lines("copy", "src", "s.sqlite")
    assert modes(mount("s.sqlite").path) == {0o600, 0o700}


@pytest.mark.parametrize(("denied", "expected"), [("u:1234:-", 0o600), ("g:1234:-", 0o640)])
def test_someone_whom_a_list_shuts_out_stays_out_where_it_is_dropped(denied, expected):
    run("setfacl", "-m", denied, "src/sub/file")
    lines("copy", "src", "s.zip")
    lines("copy", "s.zip", "back")
    assert mode("s.zip") == mode("back/sub/file") == expected


@pytest.mark.parametrize("suffix", SUFFIXES.values())
def test_a_mask_does_not_become_the_groups_rights(suffix, mount):
    os.chmod("src/sub/file", 0o600)
    run("setfacl", "-m", "u:1234:rw", "src/sub/file")
    run("tar", "cf", "src.tar", "--acls", "-C", "src", ".")
    for source in ("src", "src.tar"):
        lines("copy", source, store := f"{source}{suffix}")
        lines("copy", store, f"{source}-back")
        assert "group::---" in acl(f"{source}-back/sub/file")
    assert mode(mount(f"src{suffix}") / "sub/file") == 0o600


@pytest.mark.parametrize("suffix", [".zarr", ".bcolz"])
@pytest.mark.parametrize("face", ["mount", "python"])
def test_a_folder_store_gives_the_lists_that_the_host_would(face, suffix, mount):
    def edit(top):
        for name in names:
            os.makedirs(os.path.dirname(top / name), exist_ok=True)
            with open(os.open(top / name, os.O_WRONLY | os.O_CREAT, 0o644), "w") as file:
                file.write("new")

    names = ["sub/file", "sub/new", "shared/own", "shared/new", "shared/deep/new"]
    lines("copy", "src", store := f"s{suffix}")
    os.mkdir(f"{store}/shared")
    Path(f"{store}/shared/own").touch()
    run("setfacl", "-m", "u:3:r", f"{store}/shared/own")
    run("setfacl", "-d", "-m", "u:1:rwx", store)
    run("setfacl", "-d", "-m", "u:2:rx,g::-", f"{store}/shared")
    run("cp", "-a", store, "host")
    edit(Path("host"))
    for _ in range(2):
        if face == "python":
            write(store, dict.fromkeys(names, os.urandom(3)))
        else:
            edit(mounted := mount(store))
            mounted.unmount()
        for name in [*names, "shared/deep"]:
            assert acl(f"{store}/{name}") == acl(f"host/{name}"), name


def test_a_new_disk_counts_as_an_empty_source():
    os.makedirs("disk/lost+found")
    assert "--force" in refusal("copy", "--delete", "disk", "src")
    assert os.path.exists("src/sub/file")


@pytest.mark.parametrize("store", ["s.got", "s.zip", "s.sqlite"])
def test_gc_names_the_snapshot_that_holds_a_deleted_file(store):
    lines("copy", "src", store)
    lines("snapshot", store, "before")
    os.remove("src/sub/file")
    lines("copy", "--delete", "src", store)
    assert lines("gc", "--keep", "0", store)[1:] == ["still held by snapshots 'before'"]


@pytest.mark.parametrize("suffix", SUFFIXES.values())
@pytest.mark.parametrize("source", ["empty", "empty.got", "empty.tar"])
def test_an_empty_source_deletes_nothing_unless_forced(source, suffix):
    os.mkdir("empty")
    lines("init", "empty.got")
    with tarfile.open("empty.tar", "w") as archive:
        archive.add("empty", ".")
    lines("copy", "src", store := f"s{suffix}")
    assert "--force" in refusal("copy", "--delete", source, store)
    assert values(store) == {"sub/file": b"text"}
    lines("copy", "--delete", "--force", source, store)
    assert values(store) == {}
    lines("copy", "--delete", source, store)
