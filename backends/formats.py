"""The table of formats, and how a location is matched to one. Backends are imported on demand."""

import errno
import os
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import Protocol, cast

from msgspec import Struct
from msgspec.structs import replace

from backends.errors import NotAStore, Refused, Unsupported
from backends.store import Options, Store
from backends.tree import Info


class Backend(Protocol):
    def create(self, location: str, options: Options) -> None: ...

    def open_store(self, location: str, options: Options) -> Store: ...


class Dumps(Protocol):
    """The module `dump` of a format whose own tools export a store as a tar."""

    def is_dump(self, header: bytes) -> bool: ...

    def converted(self, name: bytes, info: Info) -> tuple[bytes, Info]: ...


class Format(Struct, frozen=True):
    name: str  # also its package in `backends`
    suffix: str
    markers: tuple[str, ...] = ()  # a folder that holds one of these is such a store
    magic: bytes | None = None  # and so is a file that starts with this
    schemes: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    # False where the mode of the store is only that of its top entry, copied from elsewhere.
    heeds_write_protection: bool = True
    has_dumps: bool = False
    # A new one is a file with the usual mode, and whoever can read that can read all in it.
    is_open_file: bool = False
    own_keys: str = ""  # matches the keys that give away such a store in a bucket, even if damaged
    other_suffixes: tuple[str, ...] = ()
    is_such_file: Callable[[str], bool] | None = None  # where `magic` is not enough to tell

    @property
    def backend(self) -> Backend:
        return cast(Backend, import_module(f"backends.{self.name}"))

    @property
    def dumps(self) -> Dumps:
        return cast(Dumps, import_module(f"backends.{self.name}.dump"))


_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zXZ\0": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x50\x2a\x4d\x18": "zstd",  # pzstd starts with a frame that is to be skipped
    b"7z\xbc\xaf\x27\x1c": "7z",  # no tar, but it is read as one is
}


def tar_compression(start: bytes) -> str | None:
    """By a file's first 512 bytes: "" for a plain tar, and None if it can be no tar."""
    checksum = b"%o" % (sum(start[:148]) + sum(b" " * 8) + sum(start[156:]))
    if start[257:262] == b"ustar" or start[148:156].strip(b" \0").lstrip(b"0") == checksum:
        return ""
    return next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)


def _is_tar(path: str) -> bool:
    with open(path, "rb") as file:
        start = file.read(512)
    if start == bytes(512):
        return path.lower().endswith(".tar")
    return tar_compression(start) is not None and not path.lower().endswith(".zip")


# The first match wins. A ZIP may start with anything, so it is the last guess for a file.
FORMATS = (
    Format(
        "got",
        ".got",
        ("gotfs.json", "refs.spare"),
        schemes=("s3", "gs"),
        options=("branch", "compress", "encrypt", "on_conflict", "atomic"),
        own_keys=r"gotfs\.json|refs\.spare|(?:packs|recent|index)/[0-9a-f]{22}0[0-2]",
    ),
    Format(
        "flux",
        ".sqlite",
        ("content.sqlite", "content.files", "kvs-primary", "fusefs-history"),
        b"SQLite format 3\0",
        ("flux",),
        ("namespace", "maxdirent"),
        has_dumps=True,
    ),
    Format(
        "tar",
        ".tar",
        magic=b"",
        heeds_write_protection=False,
        other_suffixes=(
            ".tar.gz",
            ".tgz",
            ".tar.bz2",
            ".tar.xz",
            ".tar.zst",
            ".tbz2",
            ".txz",
            ".7z",
        ),
        is_such_file=_is_tar,
    ),
    Format(
        "zip",
        ".zip",
        (),
        b"",
        ("s3", "gs", "http", "https"),
        ("encoding", "append_only", "compress"),
        is_open_file=True,
    ),
    Format(
        "bcolz",
        ".bcolz",
        (".bcolz-store.json", "meta/sizes", "meta/storage", "__rootdirs__"),
        options=("layout",),
    ),
    Format("dir", ".zarr", schemes=("s3", "gs"), heeds_write_protection=False),
)
BY_NAME = {each.name: each for each in FORMATS}
_URL = re.compile(r"(flux):|([a-z][a-z0-9+]+)://")


def scheme_of(location: str) -> str | None:
    match = _URL.match(location)
    return match and (match[1] or match[2])


def canonical(location: str) -> str:
    """The one spelling of a location, which holds from any working directory."""
    if scheme_of(location) in ("http", "https") and "?" in location:
        return location  # a query may end in a slash
    return location.rstrip("/") if scheme_of(location) else os.path.realpath(location)


def by_name(name: str) -> Format:
    if name not in BY_NAME:
        raise Unsupported(f"there is no format '{name}'; use one of {', '.join(BY_NAME)}")
    return BY_NAME[name]


def by_location(location: str, default: str) -> Format:
    """The format that a location's scheme and suffix suggest."""
    scheme = scheme_of(location)
    fitting = [each for each in FORMATS if not scheme or scheme in each.schemes]
    if not fitting:
        raise NotAStore(
            f"{scheme}:// is not supported; use a path, s3://, gs://, http(s):// or flux:"
        )
    for each in fitting:
        if scheme and each.name == "dir" != default:
            continue  # only `copy` makes plain objects, so for others that suffix is a mere name
        if location.rstrip("/").lower().endswith((each.suffix, *each.other_suffixes)):
            return each
    if scheme and default == "dir" and ".zarr/" in location.lower() and BY_NAME["dir"] in fitting:
        return BY_NAME["dir"]  # a part of a Zarr hierarchy
    return fitting[0] if scheme else BY_NAME[default]


def recognise(location: str, opened: Store | None = None) -> Format:
    """The format of an existing store: by content, then by suffix.

    It makes no request, so it knows plain objects in a bucket only once they are `opened`.
    """
    if scheme_of(location):
        is_plain = opened is not None and (opened.origin or opened).traits.piecemeal
        return BY_NAME["dir"] if is_plain else by_location(location, "got")
    if os.path.isdir(location):
        for each in FORMATS:
            if any(os.path.exists(os.path.join(location, name)) for name in each.markers):
                return each
        suggested = by_location(location, "dir")
        return suggested if suggested.magic is None else BY_NAME["dir"]
    if not os.path.isfile(location):
        raise NotAStore(f"{location} is not a store: it is neither a file nor a folder")
    with open(location, "rb") as file:
        start = file.read(64)
    fitting = (each for each in FORMATS if each.magic is not None and start.startswith(each.magic))
    return next(each for each in fitting if not each.is_such_file or each.is_such_file(location))


def is_store(path: str) -> bool:
    """Whether content or suffix says so. `recognise` takes any folder or file for some store."""
    if os.path.isdir(path):
        return recognise(path).name != "dir" or by_location(path, "got").name == "dir"
    if not os.path.isfile(path):
        return False
    from zipfile import is_zipfile

    has_suffix = by_location(path, "dir").magic is not None
    return has_suffix or bool(recognise(path).magic) or is_zipfile(path)


def dumped_by(header: bytes) -> Format | None:
    """The format of which a tar with this first header is a dump."""
    return next((each for each in FORMATS if each.has_dumps and each.dumps.is_dump(header)), None)


def _refuse_dump(path: str) -> None:
    import bz2
    import gzip
    import lzma
    import zlib

    for opener in (open, gzip.open, bz2.open, lzma.open):
        with suppress(OSError, EOFError, lzma.LZMAError, zlib.error), opener(path, "rb") as file:
            if found := dumped_by(file.read(512)):
                raise NotAStore(
                    f"{path} is a {found.name} dump, not a store; make one of it with "
                    f"'fusefs copy {path} NAME{found.suffix}'"
                ) from None


def is_write_protected(location: str) -> bool:
    return os.path.exists(location) and not os.access(location, os.W_OK, effective_ids=True)


def is_vacant(path: str) -> bool:
    return not os.path.lexists(path) or (os.path.isdir(path) and not os.listdir(path))


def check_new(location: str, options: Options, format: str | None = None) -> Format:
    """The format that `create` would make, unless it is plain already that it cannot."""
    chosen = by_name(format) if format else by_location(location, "got")
    _check_fit(chosen, location, options)
    if not scheme_of(location) and not is_vacant(location):
        raise Refused(errno.EEXIST, f"{location} already exists; choose another name")
    return chosen


def create(location: str, options: Options, format: str | None = None) -> Format:
    chosen = check_new(location, options, format)
    chosen.backend.create(canonical(location), options)
    return chosen


def open_store(location: str, options: Options, format: str | None = None) -> Store:
    try:
        if not scheme_of(location):
            os.stat(location)
    except (FileNotFoundError, NotADirectoryError):
        advice = "check the path, or make it with 'fusefs init' or 'mount --create'"
        raise NotAStore(f"{location} does not exist; {advice}") from None
    except OSError as error:
        raise NotAStore(f"cannot reach {location}: {error.strerror}; check its folders") from None
    chosen = by_name(format) if format else recognise(location)
    if scheme_of(location) and chosen.name == "dir":
        options = replace(options, on_conflict=None)
    _check_fit(chosen, location, options)
    if options.writable and chosen.heeds_write_protection and is_write_protected(location):
        raise Refused(errno.EROFS, f"{location} is write-protected; it can only be read")
    if not format and chosen.name == "tar":
        _refuse_dump(location)
    try:
        return chosen.backend.open_store(canonical(location), options)
    except NotAStore:
        if not format and scheme_of(location) and chosen.name == "got":
            with suppress(NotAStore):
                return _open_plain_objects(location, options)
            if (
                not options.writable
                and by_location(os.path.basename(location), "dir").name == "tar"
            ):
                advice = "fetch it with 'fusefs copy --no-unpack'"
                raise NotAStore(f"a tar is read only from a disk; {advice}") from None
        raise


def _open_plain_objects(location: str, options: Options) -> Store:
    """For a prefix that is no Got store, when nobody has named a format."""
    plain = BY_NAME["dir"]
    with ExitStack() as stack:
        store = stack.enter_context(plain.backend.open_store(canonical(location), options))
        if not next(store.head.list(b""), None):
            raise NotAStore(f"there are no objects below {location}")
        _check_fit(plain, location, replace(options, on_conflict=None))
        if options.piecemeal and by_location(location, "dir") is not plain:
            raise Refused(
                errno.EEXIST,
                f"{location} already exists, and holds plain objects; add --format dir to write "
                "among them, or choose another name",
            )
        stack.pop_all()
    return store


def _check_fit(chosen: Format, location: str, options: Options) -> None:
    scheme = scheme_of(location)
    if scheme and scheme not in chosen.schemes:
        raise Unsupported(f"a {chosen.name} store cannot be at a {scheme}: address; use a path")
    for other in FORMATS:
        for option in other.options:
            if getattr(options, option) and option not in chosen.options:
                flag = "--" + option.replace("_", "-")
                names = " and ".join(each.name for each in FORMATS if option in each.options)
                raise Unsupported(
                    f"{flag} is for {names} stores, and this is a {chosen.name} store"
                )
