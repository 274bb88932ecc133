import errno
import re
from pathlib import Path

import pytest

from backends.common.libc import copy_file_range

TOP = Path(__file__).parents[3]
# What conda-forge's Python lacks, as glibc 2.17 and its kernel headers do.
ABSENT = r"\b(?:os\.(?:copy_file_range|memfd_create|pidfd_open|MFD_\w+)|signal\.pidfd_\w+)"


def test_the_source_uses_no_call_that_condas_python_lacks():
    files = [path for name in ("backends", "fusefs") for path in (TOP / name).rglob("*.py")]
    assert files and [path for path in files if re.search(ABSENT, path.read_text())] == []


def test_a_range_is_copied_between_offsets_beyond_four_gib(tmp_path):
    far = 5 << 30
    with open(tmp_path / "a", "w+b", 0) as source, open(tmp_path / "b", "w+b", 0) as target:
        source.seek(far)
        source.write(b"abcdef")
        assert copy_file_range(source.fileno(), target.fileno(), far, far + 2, far + 9) == 4
        target.seek(far + 8)
        assert target.read() == b"\0cdef"
        with pytest.raises(OSError) as caught:
            copy_file_range(-1, target.fileno(), 1, 0, 0)
    assert caught.value.errno == errno.EBADF
