import pytest

pytest.register_assert_rewrite(
    *(f"tests.reliability.{name}" for name in ("exerciser", "forking", "recording", "workload"))
)

from fusefs.common.folders import state_folder  # noqa: E402
from fusefs.mount.daemon.control import digest  # noqa: E402
from tests.reliability.forking import MountPoint  # noqa: E402


@pytest.fixture
def point(tmp_path):
    made = MountPoint(tmp_path / "mnt")
    yield made
    made.clean_up()
    for log in state_folder().glob(f"mount-{digest(str(made.path))}.log*"):
        text = log.read_text(errors="replace")
        assert "Traceback" not in text, f"the daemon met an unexpected exception:\n{text[-5000:]}"
