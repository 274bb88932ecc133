"""Where fusefs keeps files of its own, outside any store."""

import os
from pathlib import Path


def cache_folder() -> Path:
    return private_folder("XDG_CACHE_HOME", ".cache")


def private_folder(variable: str, default: str) -> Path:
    folder = Path(os.environ.get(variable) or os.path.expanduser(f"~/{default}"), "fusefs")
    try:
        if folder.is_absolute():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    except OSError:
        pass
    # Service accounts and compute nodes often have no home that can be written.
    folder = Path("/var/tmp", f"fusefs-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise PermissionError(
            f"{folder} belongs to another user; set {variable} to your own folder"
        )
    return folder
