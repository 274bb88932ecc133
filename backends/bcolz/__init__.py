"""bcolz datasets: as a store of `.npy` files, and as arrays from `open_array`.

From the bottom up: `format/` has the stored bytes; `attrs`, `view`, `names` and `tree` show them as
files; `commit/` turns changed files back into datasets; `store` joins those; `arrays/` is the API.

A *directory* and a *path* are in the mount. A *folder* and a *place* are on the host. A *base* is
the place of a dataset's folder, and a *stem* is an array's name without `.npy`.
"""

from typing import TYPE_CHECKING, Any

from backends.bcolz.format.marker import MARKER, SHIPPED, Marker
from backends.changes import Change, Content
from backends.folder.store import FolderStore, make_folder
from backends.store import Options, Store
from backends.tree import BytesReader

if TYPE_CHECKING:
    from backends.bcolz.arrays.array import Array, create_array, open_array

__all__ = ["Array", "create", "create_array", "open_array", "open_store"]


def __getattr__(name: str) -> Any:
    # These bring in numpy, which `init` can do without.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from backends.bcolz.arrays import array

    return getattr(array, name)


def create(location: str, options: Options) -> None:
    marker = BytesReader(Marker(options.layout or SHIPPED).encode())
    make_folder(location)
    with FolderStore(location, writable=True) as store:
        store.commit([Change(MARKER, store.new_file(), content=Content.of(marker))], lambda: None)


def open_store(location: str, options: Options) -> Store:
    from backends.bcolz.store import BcolzStore

    return BcolzStore(location, options.writable)
