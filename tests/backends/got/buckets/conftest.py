import pytest

from backends import got
from backends.store import Options


@pytest.fixture
def reopen(s3, tmp_path, monkeypatch):
    """reopen(**options) opens the store as another machine would, with an empty cache."""
    got.create(s3.url("store"), Options())
    opened = []

    def open_store(cache=None, **options):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / (cache or f"cache{len(opened)}")))
        opened.append(got.open_store(s3.url("store"), Options(**options)))
        return opened[-1]

    yield open_store
    s3.fault = None
    for each in opened:
        each.close()
