"""Builds the one C file with the package, from the headers that pyfuse3 needs too."""

import os
import shlex
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = "fusefs/mount/connection/complete.c"
LIBRARY = "fusefs/mount/connection/libcomplete.so"


class BuildHook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        top, compiler = Path(self.root), shlex.split(os.environ.get("CC", "cc"))
        # A daemon may have the old library mapped, so that is replaced and not written over.
        draft = top / f"{LIBRARY}.new"
        try:
            flags = subprocess.check_output(["pkg-config", "--cflags", "fuse3"], text=True)
            options = "-shared", "-fPIC", "-O2", "-Wall", "-D_FILE_OFFSET_BITS=64"
            words = *compiler, *options, *shlex.split(flags), "-o", draft, top / SOURCE
            subprocess.check_call(words)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"{SOURCE} was not built, so mounts are slower: {error}")
            (top / LIBRARY).unlink(missing_ok=True)  # An older one may not fit today's hooks.
            return
        draft.replace(top / LIBRARY)
        build_data["artifacts"].append(LIBRARY)
        # It uses nothing of Python, so one wheel serves every version.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
