"""Kills and power cuts in a mount that compresses, and that compacts when it closes."""

import random
import zipfile

import pytest

from tests.backends.zip.archives import by_zipfile, files_of, prose, shown, streamed_names, zipped
from tests.reliability.disk import cuts
from tests.reliability.forking import MountPoint
from tests.reliability.recording import Recording


@pytest.mark.parametrize("most", [4, pytest.param(64, marks=pytest.mark.soak)])
def test_every_kill_and_power_cut_leaves_the_old_tree_or_the_new(tmp_path, most):
    (folder := tmp_path / "disk").mkdir()
    path = zipped(folder / "a.zip", {"first": prose(9000), "other": "1"}, zipfile.ZIP_DEFLATED)
    old, point = by_zipfile(path), MountPoint(tmp_path / "mnt")
    changes = {b"first": prose(1_100_000), b"new": prose(5000)}
    try:
        mounted = point.mount(path, "--compress", "deflate")
        recording = Recording(point.daemon.process.pid, folder)
        inode = path.stat().st_ino
        for name, data in changes.items():
            (mounted / name.decode()).write_bytes(data)
        point.unmount()
        recording.finish()
    finally:
        point.clean_up()
    assert path.stat().st_ino != inode and path.stat().st_size < 700_000
    assert streamed_names(path) == ["first", "other", "new"]

    # The timer may have committed between two steps.
    steps = [{}, {b"first": b""}, {b"first": changes[b"first"]}, changes | {b"new": b""}, changes]
    allowed, rng, seen = [old | each for each in steps], random.Random(0), []
    for cut in cuts(recording.start, recording.steps):
        killed = cut.image([True] * len(cut.unsynced))
        found = []
        for image in (killed, *cut.images(rng, most)):
            image.build(after := tmp_path / f"after-{len(seen)}-{len(found)}")
            found.append(allowed.index(files_of(shown(after / "a.zip"))))
            assert files_of(shown(after / "a.zip", writable=True)) == by_zipfile(after / "a.zip")
            assert [each.name for each in after.iterdir()] == ["a.zip"]
        seen.append(min(found))
    assert seen == sorted(seen) and (seen[0], seen[-1]) == (0, 4)
    assert seen.count(4) >= 2, "no cut came during the compaction"
