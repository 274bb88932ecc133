"""Splitting a location such as `lab.got/run42` into a store and a path in that store.

The innermost store that exists wins, so one that lies in another's folder or prefix still opens.
Failing that, the outermost name that is free and has a store's suffix is a store yet to be made.
A plain folder never counts, since each folder below it is a store in its own right.
"""

import errno
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from backends import formats
from backends.common.urls import public_name
from backends.errors import Refused, StoreError
from backends.formats import Format
from backends.tree import NAME_MAX


class Place(NamedTuple):
    store: str
    path: bytes = b""  # from the root of the store, and empty for all of it


class _Found(NamedTuple):
    place: Place
    format: Format


def split(location: str, format: str | None = None, anonymous: bool = False) -> Place:
    """A location that leads into no store is given back as it is. A URL takes requests."""
    scheme = formats.scheme_of(location)
    if scheme is None:
        found = None if location in ("", "-") else _on_disk(location)
    elif scheme in ("http", "https"):
        found = _on_the_web(location)
    else:
        found = _in_a_bucket(location, anonymous) if scheme in ("s3", "gs") else None
        if not found and scheme in ("s3", "gs") and format in (None, "dir"):
            found = _plain_object(location, anonymous)
    if found is None:
        return Place(location)
    (store, path), name = found.place, found.format.name
    if path and format and formats.by_name(format).name != name:
        # Any other format would take the store's own files for its content.
        where = f"{public_name(location)} is inside the {name} store {public_name(store)}"
        raise Refused(errno.EINVAL, f"{where}; leave out the format, or choose a place outside it")
    names = path.split(b"/") if path else []
    if any(each in (b"", b".", b"..") or len(each) > NAME_MAX or 0 in each for each in names):
        raise Refused(errno.EINVAL, f"'{os.fsdecode(path)}' is not a path inside the store")
    return found.place


def require_whole(place: Place) -> None:
    """For what works only on all of a store, or makes one."""
    if place.path:
        raise Refused(
            errno.EINVAL,
            f"'{os.fsdecode(place.path)}' is a path inside the store {public_name(place.store)}; "
            "name the store itself, or a place outside it",
        )


def require_own_format(store: str, format: str) -> None:
    """For a writer, which in any other format would leave loose files among the store's own."""
    if os.path.isdir(store) and not _is_marked(Path(store), formats.by_name(format)):
        found = formats.recognise(store)
        if _is_marked(Path(store), found):
            raise Refused(
                errno.EINVAL,
                f"{store} is a {found.name} store, and cannot be written as {format}; "
                "leave out the format",
            )


def _by_suffix(name: str) -> Format | None:
    chosen = formats.by_location(f"./{name}", "dir")
    return None if chosen.name == "dir" else chosen


def _on_disk(location: str) -> _Found | None:
    real = Path(os.path.realpath(location))

    def found(store: Path, format: Format) -> _Found:
        # The user's own spelling reads best in a message.
        spellings = (location, *map(str, Path(location).parents))
        same = (x for x in spellings if os.path.exists(x) and os.path.realpath(x) == str(store))
        path = b"" if store == real else bytes(real.relative_to(store))
        return _Found(Place(next(same, str(store)), path), format)

    to_make = None
    for each in (real, *real.parents):
        if os.path.isdir(each):
            format = formats.recognise(str(each))
            # A suffix alone does not make a store of a folder that lies in another.
            if format.name != "dir" and (each != real or _is_marked(each, format)):
                is_apart = _stands_alone(real, format) or _lies_beside(real, each, format)
                return None if is_apart else found(each, format)
            if os.path.ismount(each):
                break
        elif each != real and os.path.exists(each):
            return found(each, formats.recognise(str(each))) if _is_archive(each) else None
        elif each != real and (suggested := _by_suffix(each.name)):
            to_make = each, suggested
    return found(*to_make) if to_make else None


def _is_marked(folder: Path, format: Format) -> bool:
    return any(os.path.exists(folder / name) for name in format.markers)


def _stands_alone(path: Path, around: Format) -> bool:
    """Whether it is a store or a dump in another's folder, as in a Flux state directory."""
    return _is_archive(path) or (os.path.isdir(path) and path.name in around.markers)


def _lies_beside(path: Path, folder: Path, format: Format) -> bool:
    """A store that can be one file owns its folder only if nothing else is kept there."""
    first = path.relative_to(folder).parts[:1]
    if format.magic is None or not first or first[0] in format.markers:
        return False
    return not all(name.startswith(format.markers) for name in os.listdir(folder))


def _is_archive(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    return formats.is_store(str(path)) or formats.recognise(str(path)).is_such_file is not None


def _answers(request: Callable[[], object]) -> bool:
    """Keys that are good for one prefix are refused at those above it, so a refusal means no."""
    from backends.common.remote.replies import NoCredentials, Unreachable

    try:
        return bool(request())
    except (NoCredentials, Unreachable):
        raise
    except StoreError:
        return False


def _on_the_web(url: str) -> _Found | None:
    """A web server cannot be listed, so only a suffix tells where an archive's name ends."""
    parts = re.fullmatch(r"([^/]*//[^/?#]*)([^?#]*)(.*)", url, re.DOTALL)
    assert parts
    host, names, query = parts[1], parts[2].rstrip("/").split("/"), parts[3]
    for depth, name in enumerate(names[:-1], 1):
        if (format := _by_suffix(name)) and url.partition(":")[0] in format.schemes:
            from backends.common.remote import Remote

            # Some services offer the archive itself at an address like `a.zip/content`.
            if _answers(lambda: Remote(url).view("", 0, 1)):
                return None
            path = unquote_to_bytes("/".join(names[depth:]))
            return _Found(Place(host + "/".join(names[:depth]) + query, path), format)
    return None


def _in_a_bucket(url: str, anonymous: bool) -> _Found | None:
    from backends.common.remote import Remote

    scheme, _, rest = url.partition("://")
    bucket, _, key = rest.partition("/")
    if not key.strip("/"):
        return None
    names, fitting = key.strip("/").split("/"), [x for x in formats.FORMATS if scheme in x.schemes]

    def stored_at(remote: Remote, prefix: list[str], name: str) -> Format | None:
        suggested = _by_suffix(name)
        is_file = suggested in fitting and suggested and suggested.magic is not None
        if is_file and _answers(partial(remote.head, "/".join(prefix))):
            return suggested
        for format in fitting:
            keys = ("/".join([*prefix, marker]) for marker in format.markers)
            if any(_answers(partial(remote.head, each)) for each in keys):
                return format
        return None

    def found(depth: int, format: Format) -> _Found:
        store = "/".join([f"{scheme}://{bucket}", *names[:depth]])
        return _Found(Place(store, os.fsencode("/".join(names[depth:]))), format)

    if format := stored_at(Remote(url, anonymous), [], names[-1]):
        return _Found(Place(url), format)
    top = Remote(f"{scheme}://{bucket}", anonymous)
    for depth in reversed(range(len(names))):
        if format := stored_at(top, names[:depth], names[depth - 1] if depth else ""):
            return found(depth, format)
    for depth, name in enumerate(names[:-1], 1):
        format, below = _by_suffix(name), partial(top.list, "/".join(names[:depth]), at_most=1)
        if format and format in fitting and not _answers(below):
            return found(depth, format)
    return None


def _plain_object(url: str, anonymous: bool) -> _Found | None:
    """One object is a file of the `dir` store above it, unless its key is also a prefix."""
    from backends.common.remote import Remote

    above, _, name = url.rpartition("/")
    if above.endswith(":/") or not name or _by_suffix(name):
        return None
    remote = Remote(url, anonymous)
    if not _answers(remote.head) or _answers(partial(remote.list, at_most=1)):
        return None
    return _Found(Place(above, os.fsencode(name)), formats.by_name("dir"))
