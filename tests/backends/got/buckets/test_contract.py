import pytest

from tests.contract import StoreContract


class TestGotInABucket(StoreContract):
    format = "got"

    @pytest.fixture
    def location(self, s3):
        return s3.url("team/store")
