"""Where a mount keeps its log, and the changes that it cannot commit."""

import os
from datetime import datetime
from pathlib import Path

from backends.common.xdg import private_folder


def state_folder() -> Path:
    return private_folder("XDG_STATE_HOME", ".local/state")


def rescue_folder() -> Path:
    """Where this process would save changes that it cannot commit. Not made yet."""
    return state_folder() / f"rescued-{datetime.now():%Y%m%dT%H%M%S.%f}-{os.getpid()}"


def spare_rescue_folders(first: Path) -> list[Path]:
    """Where to try next if `first` has no room."""
    tops = dict.fromkeys((Path("/var/tmp"), Path(os.environ.get("TMPDIR") or "/tmp")))
    return [top / f"fusefs-{first.name}" for top in tops]
