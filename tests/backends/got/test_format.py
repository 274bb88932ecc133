"""The format is frozen: a store that version 1 wrote, and a reader written from docs/got.md."""

import hashlib
import hmac
import json
import re
import shutil
import struct
from pathlib import Path
from zlib import crc32

import blosc
import pytest
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec import Raw
from msgspec.msgpack import decode, encode
from msgspec.structs import replace

from backends import got
from backends.changes import Extent
from backends.errors import StoreError, Unsupported
from backends.got import history
from backends.got.packs.disk import DiskFiles
from backends.got.packs.refs import Branch, encode_refs
from backends.store import Options
from tests.backends.got.corpus import ignore, noise, small_files
from tests.contract import edited
from tests.reliability.kinds import KINDS, PASSWORD, open_store
from tests.trees import commit, contents, folder_contents, put

VERSION_1 = Path(__file__).with_name("version1.got")
FIRST = {b"d/%d" % n: b"file %d\n" % n for n in range(150)} | {b"text": b"0123456789" * 20_000}
LATER = {b"a": b"shared", b"b": b"shared", b"sparse": (bytes(9000) + b"x").ljust(20_000, b"\0")}


class DocumentedReader:
    def __init__(self, top, password=None):
        self._top, self._master, self._extra = top, None, 0
        if json.loads((top / "gotfs.json").read_text()).get("encrypted"):
            _, (log_n, r, p), salt, nonce, wrapped = decode((top / "key").read_bytes()[32:])
            key = hashlib.scrypt(password, salt=salt, n=1 << log_n, r=r, p=p, dklen=32)
            self._master, self._extra = AESGCM(key).decrypt(nonce, wrapped, None), 28
        data = self._open(b"refs", 1, (top / "refs").read_bytes())
        if self._master:
            data = data[4 : 4 + struct.unpack_from("<I", data)[0]]
        assert blake3(data[32:]).digest() == data[:32]
        version, _, _, _, self.branches, _, _, self._runs, *rest = decode(data[32:])
        *_, features, self._records, self._catalog = rest
        assert version == 3
        if "journal" in features:
            file, name = features["journal"]
            tip = self._record(file, 0, 512 - self._extra)
            assert blake3(file + tip[32:]).digest() == tip[:32]
            _, self.branches[name], self._runs[0][1][0] = decode(tip[33 : 33 + tip[32]])

    def _derive(self, label):
        return hmac.digest(self._master, label + b"\1", "sha256")

    def _open(self, file, offset, sealed):
        if not self._master:
            return sealed
        key = AESGCM(self._derive(b"file" + file))
        return key.decrypt(sealed[:12], sealed[12:], struct.pack("<Q", offset))

    def _record(self, file, offset, length):
        return self._open(file, offset, self._read(file, offset, length + self._extra))

    def _read(self, file, offset, length):
        folder = ["packs", "recent", "index", "journal"][file[-1]]
        with open(self._top / folder / file.hex(), "rb") as opened:
            opened.seek(offset)
            return opened.read(length)

    def _places_in_frames(self, file, end):
        start = 4096
        while start < end:
            counts = self._record(file, start, 4)
            places, pieces = struct.unpack("<HH", counts)
            size, at = 32 + 56 * places + 68 * pieces, start + 4 + self._extra
            data = self._record(file, at, size)
            assert (
                blake3(file + struct.pack("<Q", start) + counts + data[32:]).digest() == data[:32]
            )
            start = at + size + self._extra
            for record in struct.iter_unpack("<32s12sIII", data[32 : 32 + 56 * places]):
                yield record
                start = record[2] + record[3] + self._extra

    def _places(self, ref):
        for file, (offset, pages, homes, _), _ in self._runs:
            if file[-1] == 3:
                yield from (x for x in self._places_in_frames(file, offset) if x[0] == ref)
            for number in range(int.from_bytes(ref[:8]) * homes >> 64, pages):
                page = self._record(file, start := offset + 4096 * number, 4096 - self._extra)
                checksum, count = struct.unpack_from("<IH", page)
                assert checksum == crc32(file + struct.pack("<Q", start) + page[4:])
                records = list(struct.iter_unpack("<32s12sIII", page[6 : 6 + 56 * count]))
                yield from (record for record in records if record[0].startswith(ref))
                if count < (len(page) - 6) // 56 or records[-1][0][: len(ref)] > ref:
                    break

    def blob(self, ref):
        data = self._stored(*next(self._places(ref)))
        assert blake3(data).digest() == ref
        return data

    def extent(self, ref, offset, length):
        if any(self._places(ref)):
            return self.blob(ref)[offset : offset + length]
        known = {}
        for place in self._places(ref[:8] + b"\0remnant"):
            data = self._stored(*place)
            assert blake3(place[0] + data[32:]).digest() == data[:32]
            named, _, bounds, kept = decode(data[32:])
            assert named == ref and place[0][16:] == blake3(encode([ref, bounds])).digest(16)
            offsets = (
                at for pair in zip(bounds[::2], bounds[1::2], strict=True) for at in range(*pair)
            )
            known.update(zip(offsets, kept, strict=True))
        return bytes(known[at] for at in range(offset, offset + length))

    def _stored(self, ref, file, offset, length, size):
        start, mark = offset - 44 - self._extra, b"\xf0\x47\x6f\x54"
        if self._master:
            mark = self._derive(b"mark" + file + struct.pack("<Q", start // 64))[:4]
        header = self._read(file, start, offset - start)
        assert header[:4] == mark
        assert self._open(file, start, header[4:]) == ref + struct.pack("<II", length, size)
        stored = self._record(file, offset, length)
        return stored if length == size else blosc.decompress(stored)

    def pairs(self, key, ref):
        level, drops, suffixes, values = decode(self.blob(ref))
        for drop, suffix, value in zip([0, *drops], [b"", *suffixes], values, strict=True):
            key = key[: len(key) - drop] + suffix
            yield from self.pairs(key, value) if level else [(key, value)]

    def snapshots(self, copy):
        pairs = self.pairs(*decode(self.blob(self._catalog[copy]))[2:])
        records = {key: value[1:] for key, value in pairs} | self._records
        return {k[9:]: decode(v) for k, v in records.items() if v and k.startswith(b"snapshot/")}

    def files(self, root):
        found, links = {}, {}
        for key, value in self.pairs(*decode(self.blob(root))[2:]):
            if b"\0" in key:
                ref, offset, length = struct.unpack("<32sII", value)
                end = int.from_bytes(key[-8:])
                found[key[:-9]][end - length : end] = self.extent(ref, offset, length)
            elif struct.unpack_from("<I", value)[0] >> 12 == 0o10:
                found[key] = bytearray(struct.unpack_from("<Q", value, 4)[0])
                rest = value[44:]
                if rest and rest[0] < 8:
                    rest = rest[1 + 8 * (rest[0] & 0b101).bit_count() :]
                if rest and (link := decode(rest)[3]):
                    links[key] = b"links/%016x/" % link
        return {key[1:-1]: found[links.get(key, key)] for key in found if key.startswith(b"/")}


@pytest.fixture
def old_store(tmp_path):
    shutil.copytree(VERSION_1, tmp_path / "old")
    with got.open_store(str(tmp_path / "old"), Options(writable=True)) as store:
        yield store


def test_a_store_of_version_1_opens(old_store):
    assert old_store.head.id.startswith("98dee24dd3c5be87")
    assert contents(old_store.head) == FIRST | LATER | {b"d": None, b"link": ("link", b"d/1")}
    assert old_store.head.stat(b"b").xattrs == ((b"user.k", b"v"),)
    assert contents(old_store.tree(old_store.snapshots()["first"].id)) == FIRST | {b"d": None}
    assert list(old_store.check(False, ignore)) == []


def test_the_documentation_is_enough_to_read_what_is_written_today(old_store):
    new = small_files(b"new", 300) | {b"big": noise(5 << 20)}
    put(old_store, new)
    reader = DocumentedReader(Path(old_store.location))
    (root, _, _), length, log = reader.branches[b"main"]
    assert reader.files(root) == FIRST | LATER | new
    assert len(decode(reader.blob(log))[1]) == length == 4


def test_the_documentation_is_enough_to_read_remnants(old_store):
    new = small_files(b"new", 30)
    put(old_store, new)
    for path in list(new)[::2]:
        old_store.edit(lambda fs, root, path=path: fs.remove(root, path))
        del new[path]
    old_store.gc(0, ignore)
    assert b"\0remnant" in b"".join(filter(None, folder_contents(old_store.location).values()))
    reader = DocumentedReader(Path(old_store.location))
    assert reader.files(reader.branches[b"main"][0][0]) == FIRST | LATER | new


def test_the_documentation_is_enough_to_read_an_encrypted_store(old_store, tmp_path):
    new = small_files(b"new", 300) | {b"big": noise(5 << 20)}
    with open_store(location := KINDS["got-encrypted"].create(tmp_path), writable=True) as store:
        store.pull(old_store, ignore)
        put(store, new)
    reader = DocumentedReader(location, PASSWORD)
    assert reader.files(reader.branches[b"main"][0][0]) == FIRST | LATER | new


@pytest.mark.parametrize("name", ["got", "got-encrypted"])
def test_the_documentation_is_enough_to_read_a_journal(name, tmp_path):
    files = small_files(b"new", 12)
    with open_store(location := KINDS[name].create(tmp_path), writable=True) as store:
        for path, data in files.items():
            put(store, {path: data})
        assert any(location.glob("journal/*"))
        reader = DocumentedReader(location, PASSWORD)
        assert reader.files(reader.branches[b"main"][0][0]) == files


def test_the_documentation_is_enough_to_read_snapshots_and_authors(reopen, location, monkeypatch):
    monkeypatch.setenv("FUSEFS_AUTHOR", "ann")
    store = reopen(writable=True)
    with store.with_message("why"):
        put(store, {b"a": b""})
    taken = {b"%d" % number: store.add_snapshot(f"{number}", "x" * 300) for number in range(9)}
    store.delete_snapshot("0")
    del taken[b"0"]
    expected = {
        name: [[store.head.root, root.time_ns, None], b"x" * 300, b"main", b"ann"]
        for name, root in taken.items()
    }
    reader = DocumentedReader(location)
    assert reader.snapshots(0) == reader.snapshots(1) == expected
    assert decode(reader.blob(reader.branches[b"main"][2]))[4][1] == [b"ann", b"why"]


def test_the_same_pairs_give_the_root_that_version_1_gave():
    kv = got.GotKV(got.MemoryBlobs())
    root = kv.edit(kv.empty(), {b"%06d" % n: b"%040d" % n for n in range(20_000)})
    assert root.hex().startswith("5cfe0c937b4730d6")


def test_the_documented_example_runs():
    text = (Path(__file__).parents[3] / "docs/got.md").read_text()
    [example] = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    exec(example, {})


def versions(store):
    """Of the marker, the refs and their spare."""
    top = Path(store.location)
    copies = (decode((top / name).read_bytes()[32:])[0] for name in ("refs", "refs.spare"))
    return json.loads((top / "gotfs.json").read_text())["version"], *copies


def test_a_store_of_version_1_is_upgraded_by_its_first_write_and_by_no_read(old_store):
    roots = [root.id for root in old_store.log()]
    old_store.refresh()
    assert list(old_store.check(False, ignore)) == []
    assert versions(old_store) == (1, 1, 1)
    old_store.add_snapshot("plain")
    assert versions(old_store) == (3, 3, 3)
    assert (old_store.head.stat(b"text").inode, old_store.head.stat(b"text").allocated) == (0, None)
    commit(old_store, edited(old_store, b"text", b"text", 300_000, [Extent(0, 150_000)]))
    assert old_store.head.stat(b"text").allocated == 150_000
    assert [root.id for root in old_store.log()][1:] == roots


def test_the_marker_and_the_spare_rise_before_the_refs(old_store, monkeypatch):
    seen = []
    monkeypatch.setattr(DiskFiles, "swap_refs", lambda *_: seen.append(versions(old_store)))
    with pytest.raises(StoreError):
        old_store.add_snapshot("s", "a message")
    assert seen == [(3, 1, 3)]
    with got.open_store(old_store.location, Options()) as again:
        assert list(again.check(False, ignore)) == []


def test_refs_of_a_later_release_are_carried_over_or_refused(store, location):
    def rewrite(**fields):
        (location / "refs").write_bytes(encode_refs(replace(store.repository.refs, **fields)))

    rewrite(optional={"later": Raw(encode([1, b"2"]))})
    put(store, {b"a": b"1"})
    store.gc(0, ignore)
    assert decode((location / "refs").read_bytes()[32:])[11] == {"later": [1, b"2"]}
    for fields in ({"required": ("later",)}, {"version": 4}):
        rewrite(**fields)
        with pytest.raises(Unsupported, match="upgrade"):
            put(store, {b"b": b"2"})


def test_a_log_page_with_more_than_entries_is_never_rewritten():
    blobs, entry = got.MemoryBlobs(), history.entry_now(bytes(32))
    page = blobs.put(encode(["log", [entry], None, ["more"]]))
    branch = history.extend(blobs, Branch(entry, 1, page), history.entry_now(bytes(32)))
    assert [ref for ref, _ in history.pages(blobs, branch)] == [branch.log, page]
