import pytest

from tests.contract import StoreContract


class TestSqlite(StoreContract):
    format = "flux"


class TestFiles(StoreContract):
    format = "flux"

    @pytest.fixture
    def location(self, tmp_path):
        return str(tmp_path / "content.files")
