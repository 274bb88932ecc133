"""Addresses as others may see them."""

import re

# A password with an unescaped "/", "?" or "#" in it. No host is followed by such a port.
_BROKEN_USER = re.compile(r"[^/?#@:\[]*:(?!\d*(?:[/?#]|$))[^@]*@")


def public_name(location: str) -> str:
    """An address without its user, password and query. A path stays as it is."""
    match = re.fullmatch(r"(https?|s3|gs)://(.*)", location, re.DOTALL | re.IGNORECASE)
    if match is None:
        return location
    scheme, rest = match.groups()
    if broken := _BROKEN_USER.match(rest):
        rest = rest[broken.end() :]
    if scheme.lower().startswith("http"):
        rest = re.split("[?#]", rest)[0]
    host, slash, path = rest.partition("/")
    return f"{scheme}://{host.rpartition('@')[2]}{slash}{path}"
