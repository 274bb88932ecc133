"""The `fusefs` command. Commands import what is slow when they run, so `--help` is quick."""

import gc
import os
import signal
import sys
from contextlib import suppress
from typing import NoReturn

import click

from fusefs.cli import (
    browse,
    diff,
    du,
    history,
    merge,
    mounts,
    purge,
    revisions,
    run,
    status,
    stores,
)
from fusefs.cli.arguments import example
from fusefs.cli.output import die_of, warn
from fusefs.cli.transfer import copy, sync
from fusefs.common.failures import advise


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=example("fusefs mount --create demo.got mnt"),
)
@click.version_option(package_name="fusefs-stores", message="fusefs %(version)s")
def fusefs() -> None:
    """Mount a Got, ZIP, Flux, bcolz or Zarr store as a directory."""


_MODULES = (
    stores,
    copy,
    sync,
    mounts,
    run,
    status,
    browse,
    history,
    diff,
    du,
    revisions,
    merge,
    purge,
)
for module in _MODULES:
    for command in module.COMMANDS:
        fusefs.add_command(command)


def main() -> NoReturn:
    # Commands make many long-lived objects and few cycles, which by default would be walked often.
    gc.set_threshold(50_000, 20, 20)
    _fill_closed_streams()
    # mount.fuse3 gives root's home to every user. Without HOME, the account's own is used.
    if os.getuid() != 0 and os.environ.get("HOME") == "/root":
        del os.environ["HOME"]
    try:
        is_umount = os.path.basename(sys.argv[0]) == mounts.UMOUNT_HELPER
        command = mounts.umount_helper if is_umount else fusefs
        code = command.main(_arguments(), prog_name=command.name, standalone_mode=False)
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        code = 2
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "fusefs"
        warn(f"{error.format_message().rstrip('.')}; see '{path} --help'")
        code = 2
    except (click.Abort, KeyboardInterrupt):
        die_of(signal.SIGINT)
    except BrokenPipeError:
        die_of(signal.SIGPIPE)
    except Exception as error:
        warn(advise(error))
        code = 1
        with suppress(OSError):  # or Python would report a full stdout again as it exits
            sys.stdout.close()
    sys.exit(code or 0)


def _fill_closed_streams() -> None:
    """Otherwise a store's file could get the number of one, and be printed into."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115


def _arguments() -> list[str]:
    """mount(8) runs `fusefs STORE DIR -o OPTIONS`, with no command."""
    arguments = sys.argv[1:]
    is_mount_helper = len(arguments) >= 4 and arguments[2] == "-o"
    if is_mount_helper and arguments[0] not in fusefs.commands:
        return ["mount", *arguments]
    return arguments
