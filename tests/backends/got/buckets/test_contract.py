import pytest

from tests.contract import StoreContract


class TestGotInABucket(StoreContract):
    format = "got"

    @pytest.fixture
    def location(self, s3):
        return s3.url("team/store")


@pytest.mark.usefixtures("encrypting")
class TestEncryptedGotInABucket(TestGotInABucket):
    def test_it_is_encrypted(self, store):
        assert store.traits.is_encrypted
