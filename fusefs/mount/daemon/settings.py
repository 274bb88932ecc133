"""What a mount is asked to be."""

from msgspec import Struct

from backends.store import Options


class Settings(Struct, frozen=True, kw_only=True):
    store: str
    point: str
    options: Options
    format: str | None = None
    create: bool = False
    at: str | None = None
    scratch: bool = False  # it is writable, and its writes are thrown away
    xattr: bool | None = None  # None: if the format keeps them
    debug: bool = False
    foreground: bool = False
    staleness: float | None = None
    memory_mib: int | None = None
    subdir: str | None = None
    gc_keep_ns: int | None = None
    snapshot_every_ns: int | None = None
    shown: dict[str, int] = {}  # any of uid, gid and umask
    kernel_options: tuple[str, ...] = ()
