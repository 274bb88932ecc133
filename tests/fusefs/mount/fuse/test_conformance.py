"""pjdfstest, when it is on PATH. Its `tests` folder must lie beside it, as after a build."""

import os
import re
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import pytest

from tests.mounting import FORMATS, SUFFIXES, Mount, fusefs, run

PROGRAM = shutil.which("pjdfstest")
pytestmark = pytest.mark.skipif(
    PROGRAM is None or os.getuid() != 0, reason="needs root, and pjdfstest on PATH"
)

# They expect a directory's link count to follow its subdirectories. Ours is 1, as on btrfs.
DIRECTORY_LINK_COUNTS = {"rename/24.t"}


def failures(format, groups):
    """How many checks ran, and the failed ones of each script."""
    suite = Path(PROGRAM).resolve().with_name("tests")
    # Not in pytest's own folder, which the suite's other users cannot enter.
    with tempfile.TemporaryDirectory() as top:
        os.chmod(top, 0o755)
        store = Path(top, f"s{SUFFIXES[format]}")
        mounted = Mount(store, Path(top, "mnt"), "--create", "-o", "allow_other")
        try:
            os.chmod(mounted, 0o755)  # A Flux store is shown as private.
            total, failed = 0, Counter()
            for script in sorted(each for group in groups for each in suite.glob(f"{group}/*.t")):
                lines = run("sh", script, cwd=mounted, check=False).stdout.splitlines()
                total += sum(bool(re.match("(not )?ok", line)) for line in lines)
                bad = [line for line in lines if line.startswith("not ok") and "# TO" not in line]
                if bad:
                    failed[str(script.relative_to(suite))] = len(bad)
                    print(script.relative_to(suite), *bad[:3], sep="\n  ")
            mounted.unmount()
        finally:
            mounted.clean_up()
        fusefs("check", store)
    print(f"{format}: {total - failed.total()} of {total} checks pass; failed: {dict(failed)}")
    return total, failed


def test_got_passes_the_checks_of_links_and_modes():
    total, failed = failures("got", ["mkfifo", "mknod", "symlink", "utimensat"])
    assert total > 400
    assert not failed


@pytest.mark.soak
@pytest.mark.parametrize("format", FORMATS)
def test_the_whole_suite(format):
    total, failed = failures(format, ["*"])
    assert total > 8000
    if format in ("zip", "flux"):  # no FIFOs, sockets or devices, which most scripts make
        suite = Path(PROGRAM).resolve().with_name("tests")
        special = re.compile("fifo|socket|mknod|bind|block|char")
        failed = {name for name in failed if not special.search((suite / name).read_text())}
    too_large = {"open/25.t"} if format == "flux" else set()  # Flux cannot read a value of 2 GiB
    assert set(failed) <= DIRECTORY_LINK_COUNTS | too_large
