"""Whose name goes on a commit."""

import os
import pwd
from contextlib import suppress

_AUTHOR_MAX = 256


def own_author() -> str:
    user = str(os.getuid())
    with suppress(KeyError):  # In a container a user may have no name.
        user = pwd.getpwuid(os.getuid()).pw_name
    return (os.environ.get("FUSEFS_AUTHOR") or f"{user}@{os.uname().nodename}")[:_AUTHOR_MAX]
