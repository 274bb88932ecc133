import secrets

import pytest

from backends.flux.live import client
from tests.backends.flux.live.library import Library
from tests.backends.flux.stores import Broker, opened


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("live")) as broker:
        yield broker


@pytest.fixture
def library(tmp_path, monkeypatch):
    library = Library(tmp_path)
    monkeypatch.setattr(client, "_library", lambda: library)
    return library


@pytest.fixture
def stand_in(library, tmp_path):
    """A store of the instance that `library` plays."""
    with opened(f"flux:local://{tmp_path}/none", writable=True, namespace="primary") as store:
        yield store


@pytest.fixture
def namespace(broker, monkeypatch):
    """A new one, which is the default for us and for Flux's commands."""
    name = secrets.token_hex(4)
    broker.flux("kvs", "namespace", "create", "--owner=4242", name)
    monkeypatch.setenv("FLUX_KVS_NAMESPACE", name)
    monkeypatch.setitem(broker.env, "FLUX_KVS_NAMESPACE", name)
    return name


@pytest.fixture
def as_guest(monkeypatch):
    """Flux lets the owner give up that role."""
    monkeypatch.setenv("FLUX_HANDLE_USERID", "4242")
    monkeypatch.setenv("FLUX_HANDLE_ROLEMASK", "0x2")


@pytest.fixture
def store(broker, namespace):
    with opened(broker.location, writable=True) as store:
        yield store
