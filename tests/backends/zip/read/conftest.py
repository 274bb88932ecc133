import pytest

from backends.zip.read.crc import CrcCheck


@pytest.fixture
def checked_only_as_read(monkeypatch):
    """As a remote entry is, so that a test sees the work of the reads alone."""
    monkeypatch.setattr(CrcCheck, "before_read", lambda self, *_: self.check())
