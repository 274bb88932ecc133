"""Mount data stores as directories, or use them as key-value stores with `fusefs.open`."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from backends.errors import StoreError
    from fusefs.api.keyvalue import KeyValueStore, open

__all__ = ["KeyValueStore", "StoreError", "open"]


def __getattr__(name: str) -> object:
    # On demand, so that the command line does not pay for it.
    if name not in __all__:
        raise AttributeError(f"module 'fusefs' has no attribute '{name}'")
    module = "backends.errors" if name == "StoreError" else "fusefs.api.keyvalue"
    return getattr(import_module(module), name)
