"""The command's entry point. Apart, so that Ctrl-C is quiet even while its modules load."""

import signal
import sys
from typing import NoReturn


def main() -> NoReturn:
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if any("://" in word for word in sys.argv):
        from fusefs.common.commandline import hide_secrets

        hide_secrets()
    from fusefs import cli

    signal.signal(signal.SIGINT, handler)
    cli.main()
