import os

from backends.changes import Content
from fusefs.worktree import spool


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
