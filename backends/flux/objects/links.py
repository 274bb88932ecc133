"""Between Flux's links, which name a key from a namespace's root, and the text of a symlink."""

from urllib.parse import quote, unquote, unquote_to_bytes

from msgspec import UNSET

from backends.flux.objects.names import alias_of, key_of, name_of
from backends.flux.objects.treeobj import Link

# The unlisted folder in the root through which other namespaces are reached.
NAMESPACES = b".namespaces"
# A link whose text no key reproduces keeps that text, in a namespace that never exists.
_VERBATIM = "fusefs-path-v1"


def folder_of(namespace: str) -> bytes:
    text = quote(namespace, safe="")
    return (text if text.strip(".") else text.replace(".", "%2E")).encode()


def namespace_of(folder: bytes) -> str:
    return unquote(folder)


def text_of(link: Link, path: bytes, home: str, top: bytes = b"") -> bytes:
    """What the link at `path` reads as. `home` is the mounted namespace.

    `top` is where the root of the link's own namespace is shown.
    """
    if link.namespace == _VERBATIM:
        text = unquote_to_bytes(link.target)
        if text and b"\0" not in text:
            return text
    if link.namespace is UNSET:
        goal = top.split(b"/") if top else []
    else:
        goal = [] if link.namespace == home else [NAMESPACES, folder_of(link.namespace)]
    goal += [name_of(key) or alias_of(key) for key in link.target.split(".") if key]
    here = path.split(b"/")[:-1]
    shared = 0
    while shared < min(len(here), len(goal)) and here[shared] == goal[shared]:
        shared += 1
    return b"/".join([b".."] * (len(here) - shared) + goal[shared:]) or b"."


def link_of(text: bytes, path: bytes, home: str) -> Link:
    """A link that reads back as `text`, and that Flux can follow if there is such a one."""
    goal = path.split(b"/")[:-1]
    for name in text.split(b"/"):
        if name == b"..":
            del goal[-1:]
        elif name not in (b"", b"."):
            goal.append(name)
    if len(goal) > 1 and goal[0] == NAMESPACES:
        link = Link(".".join(map(key_of, goal[2:])) or ".", namespace_of(goal[1]))
    else:
        link = Link(".".join(map(key_of, goal)) or ".")
    if text_of(link, path, home) == text and "\0" not in (link.namespace or ""):
        return link
    return Link(quote(text), _VERBATIM)
