"""The master key of an encrypted store, kept in two files under a password."""

import errno
import os
from typing import TYPE_CHECKING, Annotated, Literal

from msgspec import Meta, Struct
from msgspec.msgpack import Decoder, encode

from backends.errors import Damaged, Refused
from backends.got.blobs import REF_SIZE, parse, ref_of
from backends.got.packs.encoding.cipher import KEY_SIZE, NONCE_SIZE
from backends.got.packs.files import Files

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

KEY, SPARE_KEY = COPIES = "key", "key.spare"


class Cost(Struct, frozen=True, array_like=True):
    """scrypt's parameters. The bounds keep a stranger's store from taking over 1 GiB."""

    log_n: Annotated[int, Meta(ge=1, le=20)]
    r: Annotated[int, Meta(ge=2, le=8)]
    p: Annotated[int, Meta(ge=1, le=16)]


COST = Cost(16, 8, 2)  # of a new store: two passes over 64 MiB


class _Wrapped(Struct, frozen=True, array_like=True):
    function: Literal["scrypt"]
    cost: Cost
    salt: bytes
    nonce: Annotated[bytes, Meta(min_length=NONCE_SIZE, max_length=NONCE_SIZE)]
    key: Annotated[bytes, Meta(min_length=KEY_SIZE + 16, max_length=KEY_SIZE + 16)]


_WRAPPED = Decoder(_Wrapped)


class MasterKey:
    def __init__(self, secret: bytes, wrapped: _Wrapped) -> None:
        self.secret, self._wrapped = secret, wrapped

    @classmethod
    def new(cls, password: bytes) -> "MasterKey":
        return cls._under(os.urandom(KEY_SIZE), password, COST)

    @classmethod
    def load(cls, files: Files, password: bytes) -> "MasterKey":
        from cryptography.exceptions import InvalidTag

        wrapped = _first_sound(files)
        try:
            opener = _key_from(password, wrapped.salt, wrapped.cost)
            return cls(opener.decrypt(wrapped.nonce, wrapped.key, None), wrapped)
        except InvalidTag:
            raise Refused(errno.EACCES, f"wrong password for {files.location}") from None

    def with_password(self, password: bytes) -> "MasterKey":
        return self._under(self.secret, password, self._wrapped.cost)

    def save(self, files: Files) -> None:
        _save(files, self._wrapped)

    @classmethod
    def _under(cls, secret: bytes, password: bytes, cost: Cost) -> "MasterKey":
        if not password:
            raise Refused(errno.EINVAL, "the new password is empty; choose a longer one")
        salt, nonce = os.urandom(16), os.urandom(NONCE_SIZE)
        key = _key_from(password, salt, cost).encrypt(nonce, secret, None)
        return cls(secret, _Wrapped("scrypt", cost, salt, nonce, key))


def exists(files: Files) -> bool:
    return any(files.load(name).data is not None for name in COPIES)


def fault(files: Files) -> str | None:
    """What is wrong with the two copies."""
    try:
        if _load(files, KEY) != _load(files, SPARE_KEY):
            return f"{SPARE_KEY} has the new password of a 'fusefs passwd' that did not finish"
    except Damaged as error:
        return str(error)
    return None


def repair(files: Files) -> None:
    _save(files, _first_sound(files))


def _key_from(password: bytes, salt: bytes, cost: Cost) -> "AESGCM":
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM
    from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

    return AESGCM(Scrypt(salt, KEY_SIZE, 1 << cost.log_n, cost.r, cost.p).derive(password))


def _save(files: Files, wrapped: _Wrapped) -> None:
    # The spare goes first. So by the time that a new password counts, no copy takes the old one.
    body = encode(wrapped)
    for name in (SPARE_KEY, KEY):
        files.replace(name, ref_of(body) + body)


def _load(files: Files, name: str) -> _Wrapped:
    data = files.load(name).data
    if data is None:
        raise Damaged(f"{name} is missing")
    # The checksum tells damage from a wrong password.
    if ref_of(data[REF_SIZE:]) != data[:REF_SIZE]:
        raise Damaged(f"{name} fails its checksum")
    return parse(_WRAPPED, data[REF_SIZE:], name)


def _first_sound(files: Files) -> _Wrapped:
    errors = []
    for name in COPIES:
        try:
            return _load(files, name)
        except Damaged as error:
            errors.append(str(error))
    raise Damaged(
        f"{files.location} cannot be decrypted: {', and '.join(errors)}; "
        "put back either file from a copy of this store"
    )
