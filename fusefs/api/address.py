"""All that it takes to open a store: now, again later, or in another process."""

import errno
import fcntl
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, get_args
from weakref import WeakValueDictionary

from backends import formats, places
from backends.common.urls import public_name
from backends.common.xdg import cache_folder
from backends.errors import Refused
from backends.store import Options, Store
from fusefs.common.password import Password
from fusefs.mount.daemon import access, mountpoints

Mode = Literal["r", "r+", "w+", "w", "a"]
Line = tuple[str, str]  # a store and a branch of it, which is what commits go to


@dataclass(frozen=True)
class Address:
    """A pickle of it holds no secret. Only a copy in this process, or a fork of it, has them."""

    name: str = field(repr=False)  # of the store, or of a path in it
    format: str | None = None
    at: str | None = None
    anonymous: bool = False
    branch: str | None = None
    password: str | bytes | None = field(default=None, repr=False, compare=False)
    encrypt: bool | None = field(default=None, compare=False)
    has_lost_query: bool = False  # it is a copy, and the original's URL held a secret
    known_place: places.Place | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, store: str | os.PathLike[str], *options: Any) -> "Address":
        return cls(formats.canonical(os.fspath(store)), *options)

    @property
    def _place(self) -> places.Place:
        """Found at its first use, since a process that has asked a bucket cannot fork."""
        place = self.known_place
        if place is None:
            self._require_query()
            place = places.split(self.name, self.format, self.anonymous)
            object.__setattr__(self, "known_place", place)
        return place

    @property
    def location(self) -> str:
        """Of the store itself."""
        return self._place.store

    @property
    def path(self) -> bytes:
        """The directory of the store at which keys start."""
        return self._place.path

    @property
    def line(self) -> Line:
        return self.location, self.branch or "main"

    @property
    def protection(self) -> object:
        """What the user has said of encryption, for comparing."""
        return self.password, self.encrypt

    @cached_property
    def _password(self) -> Password:
        """One for every open, so that a user is prompted once."""
        return Password.of_argument(self.password)

    @cached_property
    def _id(self) -> bytes:
        return os.urandom(16)

    def __reduce__(self) -> tuple[object, ...]:
        name, place = public_name(self.name), self.known_place
        has_query = name != self.name
        place = place and place._replace(store=public_name(place.store))
        secret = self._id if has_query or self.password is not None else b""
        _ORIGINALS[secret] = self
        rest = self.format, self.at, self.anonymous, self.branch
        # A copy has no password, and must not for that reason make or accept a plain store.
        encrypt = True if self.password is not None and self.encrypt is None else self.encrypt
        return _copy, (secret, (name, *rest, None, encrypt, has_query, place))

    def check_mode(self, mode: str) -> None:
        if mode not in get_args(Mode):
            raise ValueError(f"mode must be 'r', 'r+', 'w+', 'w' or 'a', not {mode!r}")
        if self.at is not None and mode != "r":
            raise ValueError("a store opened at a revision is read-only; use mode 'r'")

    def _require_query(self) -> None:
        if self.has_lost_query:
            raise Refused(
                errno.EACCES,
                f"a pickle does not carry the password or query of {self.name}; "
                "open the store in the process that reads it",
            )

    def open(self, mode: Mode = "r") -> Store:
        self._require_query()
        creates, is_url = mode in ("w", "w+", "a"), bool(formats.scheme_of(self.location))
        can_clash = is_url and "on_conflict" in formats.recognise(self.location).options
        options = Options(
            writable=mode != "r",
            password=self._password,
            encrypt=self.encrypt,
            anonymous=self.anonymous,
            branch=self.branch,
            on_conflict="raise" if can_clash else None,
        )
        if creates and not is_url:
            self._create(options)
        create = "got" if creates and is_url else None
        store = access.open_store(self.location, options, self.format, create)
        if options.writable and not store.writable:
            with store:
                raise Refused(errno.EROFS, "; ".join(store.notes()))
        return store

    def _create(self, options: Options) -> None:
        """Workers that begin together take turns, so that none opens a store that is half made."""
        with open(cache_folder() / "creating", "w") as turn:
            fcntl.flock(turn, fcntl.LOCK_EX)
            try:
                if formats.is_vacant(self.location):
                    # A folder in a mount is a path in that mount's store, and needs no other.
                    default = "dir" if mountpoints.first_on_the_way(self.location) else "got"
                    format = self.format or formats.by_location(self.location, default).name
                    access.create_store(self.location, options, format)
            finally:
                fcntl.flock(turn, fcntl.LOCK_UN)  # a child forked meanwhile has the descriptor

    def is_mounted(self) -> bool:
        return any(each.mounted for _, each in access.writers(self.location, Options()))


_ORIGINALS = WeakValueDictionary[bytes, Address]()


def _copy(secret: bytes, fields: tuple[Any, ...]) -> Address:
    return (secret and _ORIGINALS.get(secret)) or Address(*fields)
