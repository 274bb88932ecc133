"""A store written by release 0.1, and killed during a later commit. Never regenerate it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.backends.bcolz.stores import npy, opened, problems
from tests.trees import contents


@pytest.mark.parametrize("writable", [False, True])
def test_a_store_of_the_first_version_opens(tmp_path, writable):
    shutil.copytree(Path(__file__).with_name("version1.bcolz"), tmp_path / "s")
    with opened(tmp_path / "s", writable) as store:
        assert contents(store.head) == {
            b"a": b"escaped",
            b"a.attrs.json": b'{"unit":"m"}',
            b"a.npy": npy(np.arange(10)).replace(b", }", b"}  "),
            b"shipped.npy": npy(np.arange(10)),
        }
        assert problems(store) == []
