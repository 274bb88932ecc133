"""Random operations on a mount and on the host filesystem give the same results and errnos."""

import os
import shutil

import pytest

from tests.mounting import FORMATS, SUFFIXES, fusefs
from tests.trees import folder_contents
from tests.walk import Walk


def forget_what_the_format_does(host, mounted, format):
    """Make the host lose, at a remount, what the docs say that this format does not keep."""
    if format == "got":
        return
    top = os.fsencode(host)
    for path in folder_contents(host, digest=True):
        ours = os.path.join(top, path)
        if os.lstat(ours).st_nlink > 1 and not os.path.isdir(ours):
            shutil.copy2(ours, top + b"/copy", follow_symlinks=False)
            os.rename(top + b"/copy", ours)
        if format == "flux" and not os.path.islink(ours):
            os.chmod(ours, os.lstat(os.path.join(os.fsencode(mounted), path)).st_mode)


@pytest.mark.parametrize(
    ("seed", "rounds"), [(1, 4), *(pytest.param(n, 25, marks=pytest.mark.soak) for n in (2, 3))]
)
@pytest.mark.parametrize("format", FORMATS)
def test_a_mount_agrees_with_the_host(format, seed, rounds, mount, tmp_path):
    host, store = tmp_path / "host", tmp_path / f"s{SUFFIXES[format]}"
    host.mkdir()
    mounted = mount(store, "--create")
    walk = Walk(seed, host, mounted)
    try:
        for _ in range(rounds):
            for _ in range(600):
                walk.step()
            walk.compare()
            walk.close_all()
            mounted.remount()
            walk.compare()
            forget_what_the_format_does(host, mounted, format)
    finally:
        walk.close_all()
    walk.assert_did_enough()
    assert len(folder_contents(host)) > 3
    mounted.unmount()
    fusefs("check", store)
