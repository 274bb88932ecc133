"""Every user of a machine can read a process's command line, and a daemon keeps its own."""

import sys

from backends.common.urls import public_name


def hide_secrets() -> None:
    """Overwrite the passwords and queries of addresses there. `sys.argv` is a copy, and stays."""
    if (words := [public_name(word) for word in sys.orig_argv]) != sys.orig_argv:
        from setproctitle import getthreadtitle, setproctitle, setthreadtitle

        name = getthreadtitle()  # which `pgrep` goes by, and the title would replace
        setproctitle(" ".join(words).encode(errors="replace").decode())
        setthreadtitle(name)
