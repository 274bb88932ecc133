"""Whether a store may be in plain text. Every command, and Python, asks here.

Nothing in a plain store proves that it was never encrypted: whoever holds an encrypted one can
empty it, or swap it. So each user keeps a mark for every place that they have seen encrypted.
"""

import errno
import hashlib
import os
from contextlib import suppress
from pathlib import Path

from backends import formats
from backends.common.mounts import mounts
from backends.common.urls import public_name
from backends.errors import Refused
from backends.facets import Keys
from backends.store import Options, Store
from fusefs.common.folders import state_folder
from fusefs.common.password import Password
from fusefs.mount.daemon import mountpoints


def decide(location: str, options: Options, format: formats.Format) -> bool:
    """Whether a new store is to be encrypted. Refuses where a plain one could be a surprise."""
    password, name = _password(options), public_name(location)
    words, can_encrypt = password.words, "encrypt" in format.options
    if options.encrypt and not can_encrypt:
        raise _refusal(f"{words.encrypt} is for got stores, and this is a {format.name} store")
    is_implied = password.has_encrypted_source or (words.password_encrypts and password.is_stated)
    if options.encrypt or (options.encrypt is None and can_encrypt and is_implied):
        return True
    if unused := password.unused:
        cure = "add" if can_encrypt and options.encrypt is None else "make a Got store with"
        raise _refusal(
            f"{name} would not be encrypted; {cure} {words.encrypt}, or leave out {unused}"
        )
    if options.encrypt is None:
        choice = f"give {words.encrypt} or {words.plain}" if can_encrypt else f"give {words.plain}"
        if _mark(location).exists():
            raise _refusal(f"{name} was encrypted when you last used it; {choice}")
        if can_encrypt and (variable := password.set_variable):
            raise _refusal(f"{variable} is set, but {name} would not be encrypted; {choice}")
    return False


def check(location: str, options: Options, store: Store) -> None:
    """Refuse a store that has been opened, if it is plain and the user has reason to think not."""
    password, name = _password(options), public_name(location)
    words, can_encrypt = password.words, Keys.find(store) is not None
    # A format that cannot encrypt may still read what another program has encrypted.
    if store.traits.is_encrypted or (password.is_used and not (can_encrypt or store.writable)):
        refuse_unused(options)
        return
    if options.encrypt:
        raise _refusal(
            f"{name} exists and is not encrypted; copy it to a new store, with {words.encrypt}"
        )
    if unused := password.unused:
        raise _refusal(f"{name} is not encrypted; leave out {unused}, if that is as it should be")
    if options.writable and options.encrypt is None:
        if _mark(location).exists():
            raise _refusal(
                f"{name} was encrypted when you last used it, and is not now; "
                f"if that is as it should be, {words.accept}"
            )
        if can_encrypt and password.has_encrypted_source:
            raise _refusal(f"SRC is encrypted, and {name} is not; give {words.plain} to go on")


def note_source(location: str, options: Options) -> None:
    """What lies in the mount of an encrypted store counts as encrypted, though it needs no key."""
    place = Path(formats.canonical(location))
    _password(options).is_unlocked = any(
        each.type == mountpoints.TYPE
        and place.is_relative_to(each.point)
        and _mark(each.source).exists()
        for each in mounts()
    )


def refuse_unused(options: Options) -> None:
    if unused := _password(options).unused:
        raise _refusal(f"no store here takes the password of {unused}; leave it out")


def remember(location: str, is_encrypted: bool) -> None:
    with suppress(OSError):  # a full home folder must not keep anyone from their data
        mark = _mark(location)
        if is_encrypted:
            mark.parent.mkdir(exist_ok=True)
            mark.touch()
        else:
            mark.unlink()


def is_marked(location: str) -> bool:
    return _mark(location).exists()


def _mark(location: str) -> Path:
    place = os.fsencode(public_name(formats.canonical(location)))
    return state_folder() / "encrypted" / hashlib.sha256(place).hexdigest()


def _password(options: Options) -> Password:
    return options.password if isinstance(options.password, Password) else Password()


def _refusal(message: str) -> Refused:
    return Refused(errno.EINVAL, message)
