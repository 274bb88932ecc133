import os
import pickle
import pty

import pytest

import fusefs as library
from backends.errors import StoreError
from fusefs.zarr import ZarrStore
from tests.fusefs.cli.running import lines, values, write
from tests.mounting import COMMAND, fusefs, refusal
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
        ("passwd plain.got", "not an encrypted"),
    ],
)
def test_a_password_that_would_protect_nothing_is_refused(command, reason, tmp_path):
    before = stored_state("plain.got")
    assert reason in refusal(*command.split())
    assert not list(tmp_path.glob("new*"))
    assert stored_state("plain.got") == before


def test_the_variable_alone_encrypts_nothing_and_is_never_refused(monkeypatch):
    monkeypatch.setenv("FUSEFS_PASSWORD", "one")
    lines("sync", "plain.got", "new.got")
    monkeypatch.delenv("FUSEFS_PASSWORD")
    assert values("new.got") == FILES


@pytest.mark.parametrize("command", ["copy", "sync"])
def test_the_password_is_for_whichever_is_encrypted(command):
    lines(command, "--encrypt", "--password-file", "one", "plain.got", "a.got")
    lines(command, "--password-file", "one", "a.got", "back.got")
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
