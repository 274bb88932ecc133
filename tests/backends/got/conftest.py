import pytest
from msgspec.structs import replace

from backends import got
from backends.store import Options
from tests.reliability.kinds import PASSWORD, cheap_keys


@pytest.fixture
def encrypting(monkeypatch):
    """Each Got store that this process makes or opens is encrypted."""

    def with_password(real):
        def call(location, options):
            return real(location, replace(options, encrypt=True, password=lambda: PASSWORD))

        return call

    for name in ("create", "open_store"):
        monkeypatch.setattr(got, name, with_password(getattr(got, name)))
    monkeypatch.setenv("FUSEFS_PASSWORD", PASSWORD.decode())
    with cheap_keys():
        yield


@pytest.fixture
def location(tmp_path):
    got.create(str(tmp_path / "store.got"), Options())
    return tmp_path / "store.got"


@pytest.fixture
def reopen(location):
    """reopen(**options) opens the store again, until the test ends."""
    opened = []

    def open_store(**options):
        opened.append(got.open_store(str(location), Options(**options)))
        return opened[-1]

    yield open_store
    for each in opened:
        each.close()


@pytest.fixture
def store(reopen):
    return reopen(writable=True)
