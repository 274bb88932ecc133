"""The same random calls on a mount and on a host folder leave the same files."""

import os
import random
import shutil

import pytest

from tests.backends.bcolz.test_any_changes import NAMES, maker, start
from tests.backends.bcolz.test_mount import sync
from tests.trees import folder_contents


def overwrite(path, data):
    with open(path, "r+b") as file:
        old = file.read()
        for at in range(0, len(data), 16):
            if old[at : at + 16] != data[at : at + 16]:
                os.pwrite(file.fileno(), data[at : at + 16], at)
        file.truncate(len(data))


def save(path, data):
    with open(path, "wb") as file:
        file.write(data)


def random_call(rng, tree):
    make, edit = maker(rng)
    name = rng.choice(NAMES)
    new = os.path.join(rng.choice([b"", *(at for at in tree if tree[at] is None)]), name)
    old = rng.choice([new, *tree])
    data, edited = make(name), edit(tree.get(old) or b"")
    calls = [
        lambda at: save(at(new), data),
        lambda at: save(at(old), data),
        lambda at: overwrite(at(old), edited),
        lambda at: os.rename(at(old), at(new)),
        lambda at: os.mkdir(at(new)),
        lambda at: os.unlink(at(old)),
        lambda at: shutil.rmtree(at(old)),
        lambda at: os.utime(at(old)),
    ]
    return rng.choices(calls, [5, 2, 6, 6, 1, 1, 0.3, 1])[0]


def outcome(call, top):
    try:
        return call(lambda path: os.path.join(os.fsencode(top), path))
    except OSError as error:
        return error.errno


@pytest.mark.parametrize(
    ("kind", "steps"),
    [
        ("mixed", 60),
        *(pytest.param(kind, 500, marks=pytest.mark.soak) for kind in ("mixed", "array", "nested")),
    ],
)
def test_a_mount_behaves_like_a_folder(mount, tmp_path, kind, steps):
    rng, host = random.Random(steps), tmp_path / "host"
    start(kind, tmp_path / "s.bcolz")
    mounted = mount(tmp_path / "s.bcolz")
    shutil.copytree(mounted, host)
    for step in range(1, steps + 1):
        call = random_call(rng, dict(sorted(folder_contents(host).items())))
        assert outcome(call, mounted) == outcome(call, host)
        if rng.random() < 0.3:
            sync(mounted)
        if step % 60 == 0:
            assert folder_contents(mounted) == folder_contents(host)
            mounted.remount()
            assert folder_contents(mounted) == folder_contents(host)
