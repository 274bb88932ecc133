"""`--exclude`: which paths a list of gitignore patterns leaves out.

Git matches bytes, and has its own rules for brackets, so each pattern is translated here.
"""

import errno
import os
import re
import string
from collections.abc import Callable, Sequence

from backends.errors import Refused

_GRAPHIC = string.ascii_letters + string.digits + string.punctuation
_CLASSES = {
    b"alnum": string.ascii_letters + string.digits,
    b"alpha": string.ascii_letters,
    b"blank": " \t",
    b"cntrl": "".join(map(chr, (*range(32), 127))),
    b"digit": string.digits,
    b"graph": _GRAPHIC,
    b"lower": string.ascii_lowercase,
    b"print": _GRAPHIC + " ",
    b"punct": string.punctuation,
    b"space": " \t\n\r",
    b"upper": string.ascii_uppercase,
    b"xdigit": string.hexdigits,
}
_CLASS = rb"\[:([^]]*):\]"
_TOKEN = re.compile(
    rb"(?P<folders>(?<![^/])\*\*+/)|(?P<rest>(?<![^/])\*\*+(?=\Z|\\/))|(?P<star>\*+)|(?P<one>\?)"
    rb"|(?P<bracket>\[[!^]?)|\\(?P<escaped>.)|(?P<plain>[^\\])",
    re.DOTALL,
)
_WILDCARDS = {"folders": rb"(?:.*/)?", "rest": rb".*", "star": rb"[^/]*", "one": rb"[^/]"}
_MEMBER = re.compile(_CLASS + rb"|(\\.|[^\\])(?:-(\\.|[^]\\]))?", re.DOTALL)


def matcher(patterns: Sequence[str]) -> Callable[[bytes, bool], bool]:
    """It judges the entry alone. As in git, what is below an excluded directory is never asked."""
    rules = [_rule(pattern) for pattern in reversed(patterns)]

    def excludes(path: bytes, is_dir: bool) -> bool:
        for expression, needs_dir, verdict in rules:
            if (is_dir or not needs_dir) and expression.fullmatch(path):
                return verdict
        return False

    return excludes


def _rule(pattern: str) -> tuple[re.Pattern[bytes], bool, bool]:
    """What it matches, whether only directories, and whether it excludes or takes back."""
    glob = re.sub(rb"(?s)(\\.)| +\Z", rb"\1", os.fsencode(pattern).removeprefix(b"!"))
    glob, needs_dir = glob.removesuffix(b"/"), glob.endswith(b"/")
    try:
        expression = _translated(glob.removeprefix(b"/"))
    except ValueError:
        # Git matches nothing with it, so --delete would remove what it was meant to spare.
        message = f"'{pattern}' is no pattern; write it as a line of .gitignore"
        raise Refused(errno.EINVAL, message) from None
    start = b"" if b"/" in glob else _WILDCARDS["folders"]
    return re.compile(start + expression, re.DOTALL), needs_dir, not pattern.startswith("!")


def _translated(glob: bytes) -> bytes:
    parts, at = [], 0
    while at < len(glob):
        token = _TOKEN.match(glob, at)
        if token is None:
            raise ValueError
        at = token.end()
        if token["bracket"]:
            members, at = _bracket(glob, at)
            allowed = (members if token[0] == b"[" else set(range(256)) - members) - set(b"/")
            parts.append(b"[%b]" % re.escape(bytes(sorted(allowed))) if allowed else b"(?!)")
        else:
            parts.append(_WILDCARDS.get(token.lastgroup or "") or re.escape(token[0][-1:]))
    return b"".join(parts)


def _bracket(glob: bytes, start: int) -> tuple[set[int], int]:
    """The bytes that it lists, and where it ends."""
    members, at = set[int](), start
    while at == start or glob[at : at + 1] != b"]":
        member = _MEMBER.match(glob, at)
        if member is None or member[1] not in (None, *_CLASSES):
            raise ValueError
        name, low, high = member.groups()
        if name:
            members.update(_CLASSES[name].encode())
        else:
            members.update((low[-1], *range(low[-1], (high or low)[-1] + 1)))
        at = member.end()
    return members, at + 1
