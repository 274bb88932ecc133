"""The sizes of an encrypted store's files say little about what it holds."""

import math

from msgspec.structs import replace

from backends.changes import Content
from backends.got.packs import packer
from backends.tree import BytesReader
from tests.backends.got.corpus import ignore, noise, small_files
from tests.backends.got.test_encryption import files_in, make, unlock
from tests.trees import commit, contents, new_file, put


def is_padme(size):
    """As the paper has it: a size has no more significant bits than its exponent has."""
    exponent = math.floor(math.log2(size))
    return size % 2 ** (exponent - math.floor(math.log2(exponent)) - 1) == 0


def test_every_full_pack_has_one_size(tmp_path):
    make(tmp_path / "store")
    with unlock(tmp_path / "store", writable=True) as store:
        put(store, {b"committed": noise(35 << 20, 1)})
        extents = store.upload().add(Content.of(BytesReader(noise(17 << 20, 2))), 0, 17 << 20)
        uploaded = replace(
            new_file(b"uploaded", bytes(17 << 20)), content=Content(17 << 20, extents)
        )
        commit(store, uploaded)
        sizes = [each.stat().st_size for each in (tmp_path / "store/packs").iterdir()]
    assert sizes == [16 << 20] * 3


def test_every_file_that_any_writer_makes_is_padded(tmp_path, monkeypatch):
    monkeypatch.setattr(packer, "RECENT_MAX", 100_000)
    sizes = {}

    def look(name):
        files = files_in(tmp_path / name)
        sizes.update({path: len(data) for path, data in files.items() if data})
        # Zeros would show where the padding starts. A journal's first page has only its tip.
        assert [path for path, data in files.items() if bytes(64) in data[4096:]] == []

    make(tmp_path / "a")
    make(tmp_path / "b")
    with unlock(tmp_path / "a", writable=True) as store:
        put(store, small_files(b"top", 2000))
        for number in range(8):
            put(store, {b"f": noise(1001 + 777 * number, number)})
            look("a")
        store.gc(0, ignore)
        look("a")
        with unlock(tmp_path / "b", writable=True) as copy:
            copy.pull(store, ignore)
            assert contents(copy.head) == contents(store.head)
        look("b")
    for fixed in (b"key", b"key.spare", b"gotfs.json"):
        del sizes[fixed]
    folders = {path.split(b"/")[0] for path in sizes}
    assert folders == {b"packs", b"index", b"recent", b"journal", b"refs", b"refs.spare"}
    assert {path: size for path, size in sizes.items() if not is_padme(size)} == {}


def test_a_transactions_files_and_the_leases_are_padded(s3):
    make(s3.url("store"))
    with unlock(s3.url("store"), writable=True) as store:
        stage = store.stage()
        stage.begin(store.head.id, [], [(b"small", noise(1001)), (b"large", noise(100_001))])
        sizes = {key: size for key, size in s3.sizes().items() if size and "key" not in key}
        stage.close()
    del sizes["store/gotfs.json"]
    assert {"staged", "writers", "packs"} <= {key.split("/")[1] for key in sizes}
    assert {key: size for key, size in sizes.items() if not is_padme(size)} == {}
