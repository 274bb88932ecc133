"""Encrypted stores: what they hide, their keys, and moving between them and plain ones."""

import errno
import itertools
import random
import shutil

import pytest
from blake3 import blake3
from msgspec.msgpack import decode

from backends import got
from backends.changes import Change
from backends.errors import Damaged, Refused, StoreError, Unsupported
from backends.got.packs import packer
from backends.got.packs.files import name_of
from backends.store import Options
from tests.backends.got.corpus import ignore, noise, small_files
from tests.backends.got.test_crashes import Disk
from tests.backends.got.test_damage import damage, flip
from tests.reliability.kinds import PASSWORD, cheap_keys
from tests.trees import commit, contents, folder_contents, new_symlink, put, read, stored_state

FILES = {b"secret-name": noise(5 << 20), b"secret-dir/small": noise(300, 1)}


def make(location, password=PASSWORD, **options):
    with cheap_keys():
        got.create(str(location), Options(encrypt=True, password=lambda: password, **options))


def unlock(location, password=PASSWORD, **options):
    return got.open_store(str(location), Options(password=lambda: password, **options))


def never():
    raise AssertionError("a password was asked for")


@pytest.fixture
def location(tmp_path):
    make(tmp_path / "store.got")
    return tmp_path / "store.got"


@pytest.fixture
def store(location):
    with unlock(location, writable=True) as store:
        yield store


def fill(store):
    """Returns all that must not show."""
    put(store, FILES)
    commit(store, new_symlink(b"link", b"secret-target"))
    store.add_snapshot("secret-snapshot", "secret-message")
    store.add_branch("secret-branch", store.head)
    hashes = [bytes.fromhex(root.id) for root in store.log()]
    hashes += [value[:32] for key, value in store.fs.kv.items(store.head.root) if 0 in key]
    hashes += [blake3(FILES[b"secret-dir/small"]).digest()]
    words = [b"secret", b"gotkv", *(data[200:216] for data in FILES.values())]
    tags = [blake3(name).hexdigest(4).encode() for name in (b"main", b"secret-branch")]
    return words + tags + hashes + [each.hex().encode() for each in hashes]


def leaks(files, secrets):
    return {each for each in secrets for pair in files.items() if each in b"".join(pair)}


def files_in(folder):
    return {name: data for name, data in folder_contents(folder).items() if data is not None}


def test_the_files_of_a_store_show_nothing_that_a_plain_ones_do(store, location, tmp_path):
    got.create(str(tmp_path / "plain"), Options(compress="none"))
    with got.open_store(str(tmp_path / "plain"), Options(writable=True)) as plain:
        secrets = fill(plain)
    in_hex = [each for each in secrets if len(each) == 64]
    assert leaks(files_in(tmp_path / "plain"), secrets) == set(secrets) - set(in_hex)
    store.close()
    with unlock(location, writable=True, compress="none") as store:
        secrets = fill(store)
        assert leaks(files_in(location), secrets) == set()
        # Nor does a constant show where the blobs start. Only those places are compared, since any
        # four bytes turn up again by chance in one of 800 such packs.
        [pack] = (location / "packs").iterdir()
        repository, data = store.repository, pack.read_bytes()
        refs = {value[:32] for key, value in store.fs.kv.items(store.head.root) if 0 in key}
        places = [next(repository.places(repository.refs.runs, ref, [])) for ref in refs]
        starts = {each.offset - 72 for each in places if each.file.hex() == pack.name}
        assert 0 in starts and len({data[start : start + 4] for start in starts}) == len(starts) > 4


def test_a_bucket_and_its_cache_show_nothing(s3, tmp_path):
    make(s3.url("store"), compress="none")
    with unlock(s3.url("store"), writable=True) as store:
        secrets = fill(store)
        with unlock(s3.url("store"), writable=True, branch="secret-branch") as other:
            assert read(other.head, b"secret-name") == FILES[b"secret-name"]
            objects = {key.encode(): s3.get(key) for key in s3.sizes()}
            assert [
                each.branch for each in store.repository.files.writers.other_writers().values()
            ] == [b"secret-branch"]
    cached = files_in(tmp_path / "bucket-cache")
    assert sum(b"writers" in key for key in objects) == 2
    assert sum(map(len, cached.values())) > 5 << 20
    assert leaks(objects | cached, secrets) == set()


def test_a_password_is_asked_for_only_where_there_is_one(location, tmp_path):
    got.create(str(tmp_path / "plain"), Options(password=never))
    with got.open_store(str(tmp_path / "plain"), Options(writable=True, password=never)) as plain:
        assert not plain.traits.is_encrypted
        with pytest.raises(Unsupported, match="not encrypted"):
            plain.change_password(b"new")
    with pytest.raises(Refused, match="exists and is not encrypted"):
        got.open_store(str(tmp_path / "plain"), Options(encrypt=True, password=never))
    with pytest.raises(Refused, match="needs a password"):
        got.open_store(str(location), Options())
    with pytest.raises(Refused, match="wrong password") as caught:
        unlock(location, b"another")
    assert caught.value.errno == errno.EACCES
    with pytest.raises(Refused, match="empty"):
        make(tmp_path / "new", b"")
    assert not (tmp_path / "new").exists()


def test_a_real_stores_password_takes_64_mib_to_try(tmp_path):
    got.create(str(tmp_path / "s"), Options(encrypt=True, password=lambda: PASSWORD))
    function, (log_n, r, _), *_ = decode((tmp_path / "s/key").read_bytes()[32:])
    assert function == "scrypt" and 128 * r << log_n >= 64 << 20


def passwords_of(location):
    found = set()
    for password in (PASSWORD, b"new"):
        try:
            with unlock(location, password) as store:
                assert contents(store.head) == {b"a": b"1"}
            found.add(password)
        except Refused:
            pass
    return found


def test_a_new_password_rewrites_only_the_keys_and_ends_the_old_one(store, location):
    put(store, {b"a": b"1"})
    before = stored_state(location)
    store.change_password(b"new")
    changed = {name for name, _ in before.items() ^ stored_state(location).items()}
    assert changed == {b"key", b"key.spare"}
    assert passwords_of(location) == {b"new"}
    (location / "key").unlink()
    assert passwords_of(location) == {b"new"}


def test_a_power_cut_in_passwd_leaves_a_password_that_works(store, location, monkeypatch):
    put(store, {b"a": b"1"})
    with monkeypatch.context() as patch:
        disk = Disk(location, patch)
        store.change_password(b"new")
        disk.note()
        disk.close()
    copy, rng, seen = location.with_name("cut"), random.Random(0), []
    for moment in disk.moments:
        for files in disk.outcomes(moment, rng):
            for name, data in files.items():
                (copy / name).parent.mkdir(parents=True, exist_ok=True)
                (copy / name).write_bytes(data)
            [works] = passwords_of(copy)
            assert works == b"new" or moment is not disk.moments[-1]
            with unlock(copy, works, writable=True) as again:
                seen.append((works, len(list(again.check(True, ignore)))))
            (copy / "key").unlink()
            assert passwords_of(copy) == {works}
            shutil.rmtree(copy)
    assert set(seen) == {(PASSWORD, 0), (PASSWORD, 1), (b"new", 0)}


@pytest.mark.parametrize("how", ["flip", "cut", "remove"])
@pytest.mark.parametrize("name", ["key", "key.spare", "gotfs.json", "refs", "index/*"])
def test_a_file_that_has_a_copy_or_can_be_derived_is_rebuilt(store, location, name, how):
    put(store, FILES)
    store.close()
    damage(next(location.glob(name)), how, random.Random(1))
    with unlock(location, writable=True) as store:
        assert FILES.items() <= contents(store.head).items()
        assert bool(store.notes()) == (name != "index/*")
        assert [each.repaired for each in store.check(True, ignore)] == [True]
    with unlock(location) as store:
        assert (list(store.check(False, ignore)), store.notes()) == ([], [])


def test_with_both_keys_lost_the_error_says_so(location):
    (location / "key").unlink()
    flip(location / "key.spare", 50)
    with pytest.raises(Damaged, match=r"key is missing, and key\.spare fails its checksum"):
        unlock(location)


def test_blobs_are_found_behind_a_damaged_header_with_no_table(store, location, monkeypatch):
    monkeypatch.setattr(packer, "RECENT_MAX", 1 << 16)
    files = {b"f%d" % n: noise(70_000 + n, n) for n in range(6)}
    put(store, files)
    [pack], [index] = (location / "packs").iterdir(), (location / "index").iterdir()
    flip(pack, 30)
    index.unlink()
    with unlock(location) as again:
        assert {each.path for each in again.check(False, ignore)} == {None, b"f0"}
        assert all(read(again.head, path) == files[path] for path in list(files)[1:])


def test_a_record_is_bound_to_its_place(store, location):
    put(store, {b"a": noise(100_000)})
    run = store.repository.refs.runs[0]
    cipher, page = store.repository.files.cipher, run.places.offset
    sealed = (location / name_of(run.file)).read_bytes()[page : page + 4096]
    assert len(cipher.open(run.file, page, sealed)) == 4096 - 28
    for file, offset in ((run.file, page + 4096), (bytes(12), page), (b"refs", page)):
        with pytest.raises(Damaged):
            cipher.open(file, offset, sealed)


def test_sync_keeps_root_ids_between_plain_and_encrypted_stores(store, tmp_path):
    put(store, small_files(b"many", 100))
    secrets, source = fill(store), store
    got.create(str(tmp_path / "plain"), Options())
    make(tmp_path / "other", b"its own")
    with (
        got.open_store(str(tmp_path / "plain"), Options(writable=True)) as plain,
        unlock(tmp_path / "other", b"its own", writable=True) as other,
    ):
        for target in (plain, other):
            assert target.pull(source, ignore).sent > 5 << 20
            assert (target.branches(), target.snapshots()) == (store.branches(), store.snapshots())
            assert contents(target.head) == contents(store.head)
            assert list(target.check(False, ignore)) == []
            source = target
    assert leaks(files_in(tmp_path / "other"), secrets) == set()


def test_gc_of_an_encrypted_store_frees_what_it_foretold(store):
    put(store, FILES | {b"junk": noise(3 << 20, 2)})
    commit(store, Change(b"junk", None))
    foretold = store.collectable(0)
    assert foretold > 3 << 20 and abs(store.gc(0, ignore) - foretold) < 20_000
    assert FILES.items() <= contents(store.head).items()


def test_a_store_made_alike_has_the_latest_password(store, location, tmp_path):
    store.change_password(b"new")
    shutil.rmtree(location)
    with store.create_alike(str(tmp_path / "rescue")) as alike:
        assert alike.traits.is_encrypted
        put(alike, {b"a": b"1"})
    assert passwords_of(tmp_path / "rescue") == {b"new"}
    with pytest.raises(Refused, match="already exists"):
        store.create_alike(str(tmp_path / "rescue"))


def test_the_loser_of_two_who_make_one_store_leaves_the_winners_key(s3):
    turns = itertools.count()

    def get_in_first(request):
        if request.method == "PUT" and "/recent/" in request.path and next(turns) == 0:
            make(s3.url("store"), b"winner")

    s3.fault = get_in_first
    with pytest.raises(StoreError, match="already exists"):
        make(s3.url("store"), b"loser")
    with unlock(s3.url("store"), b"winner") as store:
        assert list(store.check(False, ignore)) == []
