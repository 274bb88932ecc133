import pytest

from backends.common.mounts import Mounted
from backends.errors import Refused
from fusefs.mount.daemon import mountpoints


def test_only_an_automounters_mount_may_be_covered(monkeypatch, tmp_path):
    def check_over(type):
        below = Mounted(str(tmp_path), type, "other", "0:1", None)
        monkeypatch.setattr(mountpoints, "mounts", lambda: [below])
        mountpoints.check_mount_point(str(tmp_path), "/s.got", print)

    check_over("autofs")
    with pytest.raises(Refused, match="other is mounted there"):
        check_over("tmpfs")
