import pytest

from tests.contract import StoreContract


class TestGot(StoreContract):
    format = "got"


@pytest.mark.usefixtures("encrypting")
class TestEncryptedGot(TestGot):
    def test_it_is_encrypted(self, store):
        assert store.traits.is_encrypted
