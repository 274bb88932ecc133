"""Mount data stores as directories, or use them as key-value stores with `fusefs.open`."""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from backends.errors import StoreError
    from fusefs.api.keyvalue import KeyValueStore, open

__all__ = ["KeyValueStore", "StoreError", "open"]


def _require_our_backends() -> None:
    """A program's own module of that name comes first on the path, and would be taken for ours."""
    found = find_spec("backends")
    if found and not any(
        os.path.exists(os.path.join(folder, "got", "blobs.py"))
        for folder in found.submodule_search_locations or ()
    ):
        raise ImportError(
            f"{found.origin or 'another module'} hides fusefs's own package 'backends'; "
            "rename it, or move it into a package",
            name="backends",
        )


_require_our_backends()


def __getattr__(name: str) -> object:
    # On demand, so that the command line does not pay for it.
    if name not in __all__:
        raise AttributeError(f"module 'fusefs' has no attribute '{name}'")
    module = "backends.errors" if name == "StoreError" else "fusefs.api.keyvalue"
    return getattr(import_module(module), name)
