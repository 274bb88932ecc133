"""The same random calls on a mount and on a host folder leave the same files."""

import os
import random
import shutil
from collections import Counter

import pytest

from backends.bcolz.attrs import UNCHANGED
from tests.backends.bcolz.commit.test_any_changes import NAMES, maker, start
from tests.backends.bcolz.test_mount import sync
from tests.mounting import fusefs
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
    calls = {
        "create": lambda at: save(at(new), data),
        "replace": lambda at: save(at(old), data),
        "overwrite": lambda at: overwrite(at(old), edited),
        "rename": lambda at: os.rename(at(old), at(new)),
        "mkdir": lambda at: os.mkdir(at(new)),
        "unlink": lambda at: os.unlink(at(old)),
        "rmtree": lambda at: shutil.rmtree(at(old)),
        "utime": lambda at: os.utime(at(old)),
    }
    return rng.choices(list(calls.items()), [5, 2, 6, 6, 1, 1, 0.3, 1])[0]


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
    done = Counter()
    for step in range(1, steps + 1):
        name, call = random_call(rng, dict(sorted(folder_contents(host).items())))
        error = outcome(call, host)
        assert outcome(call, mounted) == error
        done["refused" if error else name] += 1
        if rng.random() < 0.3:
            sync(mounted)
            done["sync"] += 1
        if step % 60 == 0 or step == steps:
            assert folder_contents(mounted) == folder_contents(host)
            unmounted = fusefs("unmount", mounted, check=False)
            # Some steps leave an attributes file that is no JSON. Its bytes are kept all the same.
            assert unmounted.returncode == (UNCHANGED in unmounted.stderr), unmounted.stderr
            mounted.wait()
            mounted.mount()
            assert folder_contents(mounted) == folder_contents(host)
    # Calls that fail on both sides agree too, and prove little.
    assert done["refused"] < steps / 2
    assert done >= Counter(create=5, replace=1, overwrite=5, rename=5, sync=10)
