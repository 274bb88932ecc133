"""Imports point one way."""

import ast
from pathlib import Path

import pytest

from backends.formats import BY_NAME

TOP = Path(__file__).parents[1]
SOURCES = sorted(
    path for package in ("fusefs", "backends") for path in (TOP / package).rglob("*.py")
)
# From the bottom. A module that is not named is in the layer of its package.
LAYERS = [
    ["backends"],
    [
        f"fusefs.{name}"
        for name in ("failures", "folders", "history", "password", "sizes", "compare")
    ],
    ["fusefs.worktree"],
    ["fusefs.mount"],
    ["fusefs"],
    ["fusefs.cli"],
    ["fusefs.start"],
]


def within(module, package):
    return module == package or module.startswith(package + ".")


def layer(module):
    found = [
        (len(name), n) for n, names in enumerate(LAYERS) for name in names if within(module, name)
    ]
    return max(found)[1] if found else -1


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute, so that this test can follow them"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(TOP)))
def test_a_module_imports_only_what_lies_below_it(path):
    module = ".".join(path.relative_to(TOP).with_suffix("").parts)
    for imported in imports(path):
        assert layer(imported) <= layer(module), imported
        if within(imported, "pyfuse3") or within(imported, "trio"):
            assert within(module, "fusefs.mount"), imported
        for package in (f"backends.{name}" for name in BY_NAME):
            assert not within(imported, package) or within(module, package), imported
