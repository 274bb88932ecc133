"""The command, run in this process, for tests that need many runs and no terminal."""

import json

from click.testing import CliRunner

import fusefs
from fusefs.cli import fusefs as group


def attempt(*args, **options):
    return CliRunner().invoke(
        group, list(map(str, args)), standalone_mode=False, catch_exceptions=False, **options
    )


def lines(*args, **options):
    done = attempt(*args, **options)
    assert not done.return_value, done.output
    return done.stdout.splitlines()


def as_json(*args):
    return json.loads("\n".join(lines(*args, "--json")))


def values(store, **options):
    with fusefs.open(store, **options) as keys:
        return {key: keys.get(key) for key in keys.list()}


def write(store, files, snapshot=None):
    """One commit. None removes a key."""
    with fusefs.open(store, "w+") as keys:
        for key, value in files.items():
            keys.delete(key) if value is None else keys.set(key, value)
        return snapshot and keys.snapshot(snapshot)
