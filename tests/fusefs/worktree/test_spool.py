import errno
import os
from itertools import cycle

import pytest

from backends.changes import Content
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.content import spool
from fusefs.worktree.tree import WorkTree
from tests.fusefs.worktree.model import open_new, opened
from tests.trees import read


def test_a_write_that_arrives_while_a_slot_is_being_freed_is_kept(monkeypatch):
    kept, punch, data = [], spool.punch_hole, spool.Spool()

    def punch_with_a_write_just_before(*arguments):
        if not kept:
            kept.extend(data.add(0, b"precious"))
        return punch(*arguments)

    monkeypatch.setattr(spool, "punch_hole", punch_with_a_write_just_before)
    list(data.add(0, b"dropped at once"))
    later = list(data.add(0, bytes(2 * spool.SLOT)))
    assert later
    assert Content(8, kept).read(0, 8) == b"precious"


def test_the_room_of_dropped_data_is_given_back():
    data = spool.Spool()
    extents = list(data.add(0, bytes(3 * spool.SLOT)))
    last = extents.pop()
    del extents
    assert os.fstat(data._file.fd).st_blocks * 512 < 2 * spool.SLOT
    assert last.data.read(0, 1) == b"\0"


@pytest.mark.parametrize("sizes", [[4096], [1 << 20], [400_000, 7], [2 << 20]])
def test_writes_take_few_calls_and_a_full_disk_takes_none_of_them_back(monkeypatch, sizes):
    data, pwrite, calls, room = spool.Spool(), os.pwrite, [], 300_000

    def limited(fd, part, offset):
        calls.append(offset)
        if offset >= room:
            raise OSError(errno.ENOSPC, "full")
        return pwrite(fd, part[: room - offset], offset)

    monkeypatch.setattr(os, "pwrite", limited)
    text, extents, start, lengths = os.urandom(3 << 20), [], 0, cycle(sizes)
    while part := text[start : start + next(lengths)]:
        try:
            extents += data.add(start, part)
        except OSError:
            assert Content(start, extents).read(0, start) == text[:start]
            room = spool.SLOT
            extents += data.add(start, part)
        start += len(part)
    assert room == spool.SLOT
    assert Content(len(text), extents).read(0, len(text)) == text
    assert len(calls) < 20


def test_a_large_write_waits_for_a_flush_unless_its_buffer_may_change():
    data, text = spool.Spool(), os.urandom(1 << 20)
    extents = data.add(0, text)
    assert os.pread(data._file.fd, 99, 0) == bytes(99)
    assert Content(len(text), extents).read(5, 9) == text[5:14]
    data.flush()
    assert os.pread(data._file.fd, len(text), 0) == text
    extents += data.add(len(text), buffer := bytearray(text))
    buffer[:] = bytes(len(text))
    assert Content(2 * len(text), extents).read(0, 2 * len(text)) == 2 * text


def test_an_encrypted_spool_holds_no_plain_text_and_reads_from_any_offset():
    data, text = spool.Spool(is_encrypted=True), b"top secret " * 9
    extents = [each for start in range(0, 990, 99) for each in data.add(start, text)]
    extents[0].data.flush()
    extents += data.add(990, text)
    assert len(stored := os.pread(data._file.fd, 999, 0)) == 990
    assert b"secret" not in stored
    assert Content(1089, extents).read(900, 189) == (text * 11)[900:]
    for offset in range(0, 200, 7):
        assert Content(990, extents).read(offset, 50) == (text * 3)[offset : offset + 50]


@pytest.mark.parametrize("is_unlinked", [False, True])
def test_the_spool_holds_at_most_twice_its_live_bytes_and_a_little(tmp_path, is_unlinked):
    with open_new(tmp_path) as store:
        committer, hot = Committer(tree := WorkTree(store)), 4 << 20
        node, most = opened(tree, b"t", b""), 0
        if is_unlinked:
            tree.remove(tree.root, b"t", is_dir=False)
        for number in range(50):
            if committer.is_crowded:
                committer.make_room()
            tree.files.write(node, 0, bytes([number]) * hot)
            tree.files.write(node, hot + 3 * number, b"%03d" % number)
            most = max(most, tree.files.spool_bytes())
        assert hot < most <= 2 * node.info.size + (64 << 20)
        records = b"".join(b"%03d" % number for number in range(50))
        assert bytes(tree.files.read(node, 0, 2 * hot)) == bytes([49]) * hot + records


def test_bytes_written_during_a_commit_outlast_a_compaction(tmp_path):
    with open_new(tmp_path) as store:
        tree, real_commit = WorkTree(store), store.commit
        log, scratch = opened(tree, b"log", b"-"), opened(tree, b"scratch", b"")

        def commit(changes, pause, on_clash):
            for number in range(10):
                tree.files.write(log, 1 + number, b"%d" % number)
                tree.files.write(scratch, 0, bytes(spool.SLOT))
            before = tree.files.spool_bytes()
            tree.files.compaction.run()
            assert tree.files.spool_bytes() < before / 2
            real_commit(changes, pause)

        store.commit = commit
        Committer(tree).commit()
        store.commit = real_commit
        Committer(tree).commit()
        assert read(store.head, b"log") == b"-0123456789"
