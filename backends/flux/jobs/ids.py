"""The spellings of a job id, which is a number of 64 bits (Flux RFC 19)."""

import re

_BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
_F58 = re.compile(f"[ƒf]([{_BASE58}]{{1,11}})")
_DOTTED = re.compile(r"(?:job\.)?((?:[0-9a-fA-F]{4}\.){3}[0-9a-fA-F]{4})")
_NUMBER = re.compile(r"([0-9]{1,20})|0x([0-9a-fA-F]{1,16})")


def id_of(name: bytes) -> int | None:
    text = name.decode(errors="replace")
    if found := _DOTTED.fullmatch(text):
        number = int(found[1].replace(".", ""), 16)
    elif found := _F58.fullmatch(text):
        number = 0
        for digit in found[1]:
            number = number * 58 + _BASE58.index(digit)
    elif found := _NUMBER.fullmatch(text):
        number = int(found[1]) if found[1] else int(found[2], 16)
    else:
        return None
    return number if number < 1 << 64 else None


def f58(number: int) -> bytes:
    digits = ""
    while number or not digits:
        number, digit = divmod(number, 58)
        digits = _BASE58[digit] + digits
    return f"ƒ{digits}".encode()


def path_of(number: int) -> bytes:
    """Where the job's keys are."""
    return b"job/%04x/%04x/%04x/%04x" % tuple(number >> shift & 0xFFFF for shift in (48, 32, 16, 0))
