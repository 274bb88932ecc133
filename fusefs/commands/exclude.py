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
            GitIgnoreSpec.from_lines([pattern])
        except (ValueError, re.error):
            message = f"'{pattern}' is no pattern; write it as a line of .gitignore"
            raise Refused(errno.EINVAL, message) from None
    spec = GitIgnoreSpec.from_lines(patterns)
    return lambda path, is_dir: spec.match_file(os.fsdecode(path) + "/" * is_dir)
