import os

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite(
    "tests.contract", "tests.fusefs.worktree.model", "tests.mounting", "tests.trees"
)

from tests.mounting import Mount  # noqa: E402
from tests.s3 import pytest_generate_tests, s3, s3_server  # noqa: E402, F401

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--soak", action="store_true", help="run the long form of each test too")


def pytest_configure(config):
    config.addinivalue_line("markers", "soak: too long for every run; needs --soak")
    config.addinivalue_line("markers", "moto: its bucket is on moto, even if MinIO is at hand")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--soak"):
        for item in items:
            item.add_marker(pytest.mark.timeout(0))
        return
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("soak")])
    items[:] = [item for item in items if not item.get_closest_marker("soak")]


@pytest.fixture(scope="session", autouse=True)
def _own_cache_and_logs(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session", autouse=True)
def _no_cloud_credentials():
    """Even a test that forgets its bucket fixture must not ask a cloud's metadata service."""
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", NO_GCE_CHECK="true")


@pytest.fixture
def mount(tmp_path):
    """mount(STORE, *FLAGS, env=, fresh=) gives a `Mount`, which is gone when the test ends."""
    made = []

    def make(store, *flags, **options):
        made.append(Mount(store, tmp_path / f"mnt{len(made)}", *flags, **options))
        return made[-1]

    yield make
    for each in made:
        each.clean_up()
    for each in made:
        log = each.log.read_text(errors="replace") if each.log.exists() else ""
        assert "Traceback" not in log, f"the daemon met an exception that it did not expect:\n{log}"
