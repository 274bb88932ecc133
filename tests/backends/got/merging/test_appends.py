"""`Reader.extends`, by which an open file follows another machine's appends."""

import random

import pytest
from msgspec.structs import replace

from backends.changes import Change, Content, Extent
from backends.got import GotFS, MemoryBlobs
from tests.contract import written
from tests.trees import info, new_file


def write(fs, root, start, data):
    old = fs.open(root, b"f")
    end = start + len(data)
    extents = [Extent(0, min(start, old.size)), written(start, data), Extent(end, old.size)]
    content = Content(max(end, old.size), [x for x in extents if x.start < x.end], old)
    return fs.apply(root, [Change(b"f", info(0o100644, content.size), b"f", content, True)])


def test_a_file_extends_another_exactly_when_it_starts_with_its_bytes():
    rng, fs, answers = random.Random(1), GotFS(MemoryBlobs()), []
    for size in [0, 1, 5000, 70_000, 700_000] * 6:
        old = new = fs.write(fs.empty(), b"f", rng.randbytes(size))
        for _ in range(4):
            before, data = fs.read(new, b"f"), rng.randbytes(rng.choice([1, 9000]))
            start = rng.choice([len(before), len(before) + 9000, rng.randrange(len(before) + 1)])
            if rng.random() < 0.3:  # written anew, and so cut anew
                new = fs.write(new, b"f", before[:start] + data * rng.randrange(2))
            else:
                new = write(fs, new, start, data)
            answers.append(fs.read(new, b"f").startswith(fs.read(old, b"f")))
            assert fs.open(new, b"f").extends(fs.open(old, b"f")) == answers[-1]
            old = rng.choice([old, new])
    assert min(answers.count(True), answers.count(False)) >= 20


def test_another_file_under_the_same_name_extends_nothing():
    fs = GotFS(MemoryBlobs())
    changes = new_file(b"f", b"1"), new_file(b"f", b"12")
    old, new = (
        fs.open(fs.apply(fs.empty(), [replace(x, info=replace(x.info, inode=x.info.size))]), b"f")
        for x in changes
    )
    assert not new.extends(old)


@pytest.mark.parametrize("is_append", [True, False])
def test_of_a_file_with_many_extents_few_blobs_are_read(is_append, monkeypatch):
    fs = GotFS(blobs := MemoryBlobs())
    extents = [written(number << 20, b"%4096d" % number) for number in range(6000)]
    content = Content(extents[-1].end, extents)
    old = fs.put(fs.empty(), b"f", info(0o100644, content.size), content)
    new = write(fs, old, content.size if is_append else 3000 << 20, b"more")
    fs, reads, real = GotFS(blobs), [], blobs.get
    monkeypatch.setattr(blobs, "get", lambda ref: reads.append(ref) or real(ref))
    assert fs.open(new, b"f").extends(fs.open(old, b"f")) == is_append
    assert 0 < len(reads) < 20
