"""What is not yet committed to an encrypted store is not left in plain text either."""

import os
from pathlib import Path

import pytest

from backends import formats
from backends.store import Options
from fusefs.worktree.commit.rescue import RECORD, rescue
from fusefs.worktree.tree import WorkTree
from tests.fusefs.worktree.model import DIR, FILE, opened
from tests.mounting import wait_until
from tests.reliability.kinds import KINDS, PASSWORD, open_store
from tests.trees import contents, folder_contents, put

SECRET = b"the secret recipe"


@pytest.mark.parametrize(("kind", "is_found"), [("got", True), ("got-encrypted", False)])
def test_the_spool_holds_plain_text_only_for_a_plain_store(kind, is_found, mount, tmp_path):
    env = os.environ | {"FUSEFS_PASSWORD": os.fsdecode(PASSWORD)}
    mounted = mount(KINDS[kind].create(tmp_path), env=env)
    with open(mounted / "f", "w+b", buffering=0) as file:
        (mounted / "f").unlink()  # so that no commit takes it out of the spool
        size = file.write(SECRET * 20_000)
        wait_until(lambda: mounted.status()["spool_bytes"] >= size)
        descriptors = Path(f"/proc/{mounted.pid}/fd").iterdir()
        (spool,) = [
            each.read_bytes()
            for each in descriptors
            if each.exists() and os.readlink(each).startswith(env["XDG_CACHE_HOME"])
        ]
        assert len(spool) == size
        assert (SECRET in spool) == is_found
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file.fileno(), 1 << 20, 0) == SECRET * 20_000


def test_a_rescue_is_an_encrypted_store_with_the_same_password(tmp_path):
    with open_store(KINDS["got-encrypted"].create(tmp_path), writable=True) as store:
        put(store, {b"edited": b"old bytes", b"deleted": b""})
        tree = WorkTree(store)
        opened(tree, b"edited", b"new")
        tree.remove(tree.root, b"deleted", is_dir=False)
        tree.files.write(tree.create(tree.create(tree.root, b"d", DIR), SECRET, FILE), 0, SECRET)
        (tmp_path / "saved").mkdir()
        assert rescue(tree, tmp_path / "saved") == []
    assert not any(SECRET in each for each in folder_contents(tmp_path / "saved").values() if each)
    password = Options(password=lambda: os.fsencode(PASSWORD))
    with formats.open_store(str(tmp_path / "saved"), password) as saved:
        assert saved.traits.is_encrypted
        found = contents(saved.head)
    assert b'"deleted"' in found.pop(RECORD)
    assert found == {b"edited": b"new bytes", b"d": None, b"d/" + SECRET: SECRET}
