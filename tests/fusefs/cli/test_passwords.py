import os
import pickle
import pty
import shutil

import pytest
from fsspec import filesystem

import fusefs as library
from backends.errors import StoreError
from fusefs.zarr import ZarrStore
from tests.fusefs.cli.running import lines, values, write
from tests.mounting import COMMAND, SUFFIXES, fusefs, refusal
from tests.trees import stored_state

FILES = {"a-telling-name": b"a telling text"}


@pytest.fixture(autouse=True)
def _a_store_and_password_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FUSEFS_PASSWORD", raising=False)
    write("plain.got", FILES, "first")
    for name in ("one", "two"):
        (tmp_path / name).write_text(f"{name}\n")
    (tmp_path / "empty").touch()


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("init --password-file one new.got", "add --encrypt"),
        ("mount --create --password-file one new.zip mnt", "would not be encrypted"),
        ("copy --password-file one plain.got new", "would not be encrypted"),
        ("copy --dry-run --password-file one plain.got new.got", "would not be encrypted"),
        ("sync --dst-password-file one plain.got new.got", "leave out --dst-password-file"),
        ("init --encrypt new.got", "give --password-file"),
        ("init --encrypt --password-file empty new.got", "is empty"),
        ("init --encrypt --password-file one new.zip", "is for got stores"),
        ("copy --encrypt --password-file one . plain.got", "exists and is not encrypted"),
        ("init --no-encrypt --password-file one new.got", "leave out --password-file"),
        ("sync --password-file one plain.got plain.got", "leave out --password-file"),
        (
            "sync --encrypt --password-file one --dst-password-file two plain.got new.got",
            "the password of --password-file",
        ),
        ("passwd plain.got", "not an encrypted"),
    ],
)
def test_a_password_that_would_protect_nothing_is_refused(command, reason, tmp_path):
    before = stored_state("plain.got")
    assert reason in refusal(*command.split())
    assert not list(tmp_path.glob("new*"))
    assert stored_state("plain.got") == before


MAKERS = ["init", "copy plain.got", "copy --dry-run plain.got", "sync plain.got", "mount --create"]
FACES = {
    "open": lambda path, **options: library.open(path, "w+", **options).close(),
    "zarr": lambda path, **options: ZarrStore(path, "w+", **options).close(),
    "fsspec": lambda path, **options: filesystem("fusefs", store=path, **options).pipe("k", b"v"),
}


def is_encrypted(store):
    return os.path.exists(f"{store}/key")


def words(maker, store):
    return [*maker.split(), store, *["mnt"] * maker.startswith("mount")]


@pytest.mark.parametrize("maker", MAKERS)
def test_with_the_variable_set_a_new_got_store_needs_a_choice(maker, monkeypatch):
    monkeypatch.setenv("FUSEFS_PASSWORD", "one")
    assert "--encrypt or --no-encrypt" in refusal(*words(maker, "new.got"))
    assert not os.path.exists("new.got")


def test_the_variable_is_ignored_where_it_could_mean_nothing(monkeypatch, mount):
    monkeypatch.setenv("FUSEFS_PASSWORD", "one")
    lines("sync", "--no-encrypt", "plain.got", "new.got")
    lines("sync", "plain.got", "new.got")
    lines("copy", "plain.got", "new.zip")
    mount("mounted.got", "-o", "create,no-encrypt").unmount()
    monkeypatch.delenv("FUSEFS_PASSWORD")
    assert values("new.got") == values("new.zip") == FILES
    assert values("mounted.got") == {}


@pytest.mark.parametrize("maker", MAKERS)
def test_a_place_that_was_encrypted_is_not_written_in_plain_text(maker):
    lines("init", "--encrypt", "--password-file", "one", "a.got")
    shutil.rmtree("a.got")
    assert "was encrypted" in refusal(*words(maker, "a.got"))
    assert not os.path.exists("a.got")
    if maker != "init":
        shutil.copytree("plain.got", "a.got")
        assert "was encrypted" in refusal(*words(maker, "a.got"))
        assert values("a.got") == FILES
    lines("sync", "--no-encrypt", "plain.got", "a.got")
    lines("sync", "plain.got", "a.got")


def test_reading_a_store_is_enough_to_have_seen_it_encrypted():
    lines("init", "--encrypt", "--password-file", "one", "a.got")
    os.rename("a.got", "moved")
    lines("ls", "--password-file", "one", "moved")
    shutil.rmtree("moved")
    assert "was encrypted" in refusal("copy", "plain.got", "moved")


@pytest.mark.parametrize("command", ["copy", "sync"])
def test_what_is_made_from_an_encrypted_store_is_encrypted(command, monkeypatch):
    lines(command, "--encrypt", "--password-file", "one", "plain.got", "a.got")
    lines(command, "--password-file", "one", "a.got", "same.got")
    lines(command, "--password-file", "one", "--dst-password-file", "two", "a.got", "other.got")
    assert values("same.got", password="one") == values("other.got", password="two") == FILES
    monkeypatch.setenv("FUSEFS_PASSWORD", "one")
    lines(command, "a.got", "variable.got")
    assert is_encrypted("variable.got")
    assert "--no-encrypt" in refusal(command, "a.got", "plain.got")
    lines(command, "--no-encrypt", "a.got", "plain.got")


@pytest.mark.parametrize("suffix", SUFFIXES.values())
def test_a_password_for_a_plain_store_is_refused_in_every_format(suffix):
    write(store := f"s{suffix}", FILES)
    for command in (["ls", store], ["status", store], ["copy", "plain.got", store]):
        assert "--password-file" in refusal(*command, "--password-file", "one")
    for mode in ("r", "r+", "w"):
        with pytest.raises(StoreError, match="leave out password="):
            library.open(store, mode, password="one")
    assert values(store) == FILES


def test_a_folder_in_an_encrypted_mount_counts_as_encrypted(mount):
    mounted = mount("a.got", "--create", "--encrypt", "--password-file", "one")
    os.mkdir(folder := mounted / "folder")
    assert "password is needed" in refusal("copy", folder, "b.got")
    lines("copy", "--password-file", "one", folder, "b.got")
    lines("copy", "--no-encrypt", folder, "c.got")
    assert (is_encrypted("b.got"), is_encrypted("c.got")) == (True, False)


def test_a_password_for_a_plain_mount_is_refused(mount):
    assert "not encrypted" in refusal("snapshot", "--password-file", "one", mount("plain.got").path)


@pytest.mark.parametrize("face", FACES.values(), ids=FACES)
def test_python_never_drops_encryption(face, monkeypatch):
    with library.open("plain.got", "r+"), pytest.raises(StoreError, match="password="):
        face("plain.got", password="one")  # though the process has the store open already
    with pytest.raises(StoreError, match="encrypt=True, or leave out password="):
        face("new.zip", password="one")
    monkeypatch.setenv("FUSEFS_PASSWORD", "one")
    face("a.got")
    face("b.got", encrypt=False)
    assert (is_encrypted("a.got"), is_encrypted("b.got")) == (True, False)
    shutil.rmtree("a.got")
    os.rename("b.got", "a.got")
    with pytest.raises(StoreError, match="give encrypt=False"):
        face("a.got")
    face("a.got", encrypt=False)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_file_of_several_lines_opens_a_store_but_makes_none(end, tmp_path):
    (tmp_path / "key").write_text(f"one{end}the rest of a key{end}")
    (tmp_path / "padded").write_text(f"one{end}{end} {end}")
    assert "several lines" in refusal("init", "--encrypt", "--password-file", "key", "a.got")
    lines("init", "--encrypt", "--password-file", "padded", "a.got")
    lines("ls", "--password-file", "key", "a.got")
    for command in ("sync a.got b.got", "passwd --new-password-file key a.got"):
        assert "several lines" in refusal(*command.split(), "--password-file", "key")


@pytest.mark.parametrize("command", ["copy", "sync"])
def test_the_password_is_for_whichever_is_encrypted(command):
    lines(command, "--encrypt", "--password-file", "one", "plain.got", "a.got")
    lines(command, "--no-encrypt", "--password-file", "one", "a.got", "back.got")
    # A pipe can be read only once.
    fusefs(command, "--encrypt", "--password-file", "/dev/stdin", "a.got", "b.got", input="one")
    both = "--password-file", "one", "--dst-password-file", "two"
    lines(command, "--encrypt", *both, "a.got", "c.got")
    assert values("back.got") == values("b.got", password="one") == FILES
    assert values("c.got", password=b"two") == FILES
    assert "password" in refusal(command, "--password-file", "one", "a.got", "c.got")


def test_passwd_needs_the_old_password_and_ends_it():
    lines("sync", "--encrypt", "--password-file", "one", "plain.got", "a.got")
    env = os.environ | {"FUSEFS_PASSWORD": "one"}
    assert "--new-password-file" in refusal("passwd", "a.got", env=env)
    fusefs("passwd", "a.got", env=env | {"FUSEFS_NEW_PASSWORD": "two"})
    assert "password" in refusal("passwd", "--new-password-file", "one", "a.got", env=env)
    assert lines("branch", "--password-file", "two", "a.got")[0].startswith("main")


@pytest.mark.parametrize(("again", "code"), [(b"one\n", 0), (b"onw\n", 1)])
def test_a_new_password_is_typed_twice_and_not_shown(again, code):
    pid, terminal = pty.fork()
    if pid == 0:
        os.execv(COMMAND, [COMMAND, "init", "--encrypt", "a.got"])
    shown = b""
    for prompt, answer in ((b"New password: ", b"one\n"), (b"again: ", again)):
        while not shown.endswith(prompt):
            shown += os.read(terminal, 100)
        os.write(terminal, answer)
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == code
    os.close(terminal)
    assert b"one" not in shown
    assert not os.path.exists("a.got") if code else values("a.got", password="one") == {}


def test_in_python_a_password_encrypts_a_new_store_and_goes_with_a_pickle():
    with pytest.raises(StoreError, match="is not encrypted"):
        library.open("plain.got", "w", password="s3cret")
    with library.open("a.got", "w", password="s3cret") as keys:
        keys.set("key", b"value")
    with ZarrStore("a.got", "r+", password="s3cret") as store:
        for wrong in (None, "other"):
            with pytest.raises(StoreError, match="password"):
                ZarrStore("a.got", password=wrong)
        assert "s3cret" not in f"{store!r} {vars(store)}"
        sent = pickle.dumps(store.with_read_only(True))
    with pickle.loads(sent) as copy:
        assert copy.get_sync("key").to_bytes() == b"value"
