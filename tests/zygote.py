"""Starts the real command in milliseconds, by forking it from a process that has done the imports.

The suite runs thousands of commands, and importing would be most of its time. A command gets the
caller's arguments, environment, directory and umask. What depends on how the interpreter starts
is tested with a process of its own, by `fresh=True` or by running `COMMAND`.
"""

import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import traceback
from functools import cache
from importlib import import_module
from pathlib import Path

TOP = Path(__file__).parents[1]
_READ_AT_START = ("PYTHON", "LANG", "LC_", "TZ")


def _settings(env):
    return {name: value for name, value in env.items() if name.startswith(_READ_AT_START)}


@cache
def _zygote(pid):
    ours, theirs = socket.socketpair()
    with theirs:
        process = subprocess.Popen([sys.executable, "-I", __file__], stdin=theirs)
    return ours, _settings(os.environ), process


def can_fork(arguments, env):
    # An address with a secret is wiped from the process's own command line.
    is_web = any(each.startswith("http") for each in arguments)
    return not is_web and _settings(env) == _zygote(os.getpid())[1]


def run(arguments, env, cwd):
    """Returns the exit code, the output and the errors."""
    umask = int(Path("/proc/self/status").read_text().split("Umask:")[1].split()[0], 8)
    ours, theirs = socket.socketpair()
    with ours, tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
        with theirs:
            descriptors = [theirs.fileno(), out.fileno(), errors.fileno()]
            socket.send_fds(_zygote(os.getpid())[0], [b"."], descriptors)
        ours.sendall(pickle.dumps((arguments, dict(env), os.path.abspath(cwd), umask)))
        code = int(ours.recv(16))
        out.seek(0), errors.seek(0)
        return code, out.read().decode(errors="replace"), errors.read().decode(errors="replace")


def _serve():
    for folder in ("backends", "fusefs/cli", "fusefs/commands", "fusefs/mount"):
        for path in sorted((TOP / folder).rglob("*.py")):
            name = ".".join(path.relative_to(TOP).with_suffix("").parts)
            import_module(name.removesuffix(".__init__"))
    requests = socket.socket(fileno=0)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while descriptors := socket.recv_fds(requests, 1, 3)[1]:
        if os.fork() == 0:
            requests.detach()
            _wait_for_command(*descriptors)
        for each in descriptors:
            os.close(each)


def _wait_for_command(caller, out, errors):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    with open(caller, "rb", closefd=False) as stream:
        request = pickle.load(stream)
    if (pid := os.fork()) == 0:
        for source, target in ((os.open(os.devnull, os.O_RDONLY), 0), (out, 1), (errors, 2)):
            os.dup2(source, target)
            os.close(source)
        os.close(caller)
        _be_command(*request)
    os.write(caller, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    os._exit(0)


def _be_command(arguments, env, cwd, umask):
    from fusefs.start import main

    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    os.umask(umask)
    sys.argv, code = ["fusefs", *arguments], 1
    try:
        main()
    except SystemExit as ending:
        code = ending.code
    except BaseException:
        traceback.print_exc()
    for stream in (sys.stdout, sys.stderr):
        if not stream.closed:
            stream.flush()
    os._exit(code)


if __name__ == "__main__":
    _serve()
