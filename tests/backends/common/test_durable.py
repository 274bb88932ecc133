import errno
import os
import random

import pytest

from backends.common.durable import write_parts


@pytest.mark.parametrize("most", [0, 1, 700, 100_000, 1 << 30])
def test_parts_are_written_whole_however_little_a_call_takes(tmp_path, monkeypatch, most):
    rng = random.Random(most)
    parts = [rng.randbytes(rng.choice([0, 1, 50, 4096])) for _ in range(2500)]
    parts[1200] = memoryview(rng.randbytes(5 << 20))
    real = os.pwritev

    def short(fd, buffers, offset):
        if sum(map(len, buffers)) > most:
            buffers = [b"".join(buffers)[:most]]
        return real(fd, buffers, offset)

    monkeypatch.setattr(os, "pwritev", short)
    with open(tmp_path / "file", "wb") as file:
        write_parts(file.fileno(), iter(parts))
    assert (tmp_path / "file").read_bytes() == b"".join(parts)


def test_a_full_disk_is_reported():
    with open("/dev/full", "wb") as file, pytest.raises(OSError) as raised:
        write_parts(file.fileno(), [b"one", b"two"])
    assert raised.value.errno == errno.ENOSPC
