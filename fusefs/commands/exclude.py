"""`--exclude`: which paths a list of gitignore patterns leaves out."""

import errno
import os
import re
from collections.abc import Callable, Sequence

from pathspec import GitIgnoreSpec

from backends.errors import Refused


def matcher(patterns: Sequence[str]) -> Callable[[bytes, bool], bool]:
    """It judges the entry alone. As in git, what is below an excluded directory is never asked."""
    for pattern in patterns:
        try:
            GitIgnoreSpec.from_lines([_for_entry(pattern)])
        except (ValueError, re.error):
            message = f"'{pattern}' is no pattern; write it as a line of .gitignore"
            raise Refused(errno.EINVAL, message) from None
    spec = GitIgnoreSpec.from_lines(map(_for_entry, patterns))
    return lambda path, is_dir: spec.match_file(os.fsdecode(path) + ("/\0d" if is_dir else "/\0f"))


def _for_entry(pattern: str) -> str:
    """Ends a pattern with a name that no file can have, which `matcher` puts after each path.

    pathspec is made for lists of files, so its patterns also match all below a directory. It would
    then differ from git on whether to enter one, as with `*` followed by `!*/`.
    """
    sign = "!" if pattern.startswith("!") else ""
    glob = re.sub(r"(?<!\\) +$", "", pattern.removeprefix(sign))
    glob, kind = glob.removesuffix("/"), "d" if glob.endswith("/") else "?"
    if not glob:
        return ""
    # Either way it cannot be taken for a comment, which git's own --exclude has none of.
    glob = "/" + glob.removeprefix("/") if "/" in glob else f"**/{glob}"
    return f"{sign}{glob}{'/*' if glob.endswith('/**') else ''}/\0{kind}"
