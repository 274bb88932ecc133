"""The shape of the source: imports point one way, and modules keep to each other's public names."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from backends.formats import BY_NAME

TOP = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(TOP).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("fusefs", "backends")
    for path in sorted((TOP / package).rglob("*.py"))
}
# The parts of each package, from the bottom. Those in one string are apart: neither imports the
# other. "*" is every part that is not named.
LAYERS = {
    "": ["backends", "fusefs"],
    "fusefs": ["common", "worktree", "commands", "mount", "api", "*", "cli", "start"],
    "fusefs.mount": ["connection", "fuse", "daemon"],
    "fusefs.worktree": ["*", "commit"],
    "backends": ["*", "common", "arrays", "folder", " ".join(BY_NAME), "places"],
    "backends.bcolz": ["format", "*", "commit", "store", "arrays"],
    "backends.flux": ["objects", "*", "disk live", "rollup"],
    "backends.got": ["bounds", "blobs", "kv", "fs packs", "*"],
    "backends.zip": ["format", "read", "write", "mapped", "*"],
}
MOST_FILES = 16


def within(module, package):
    return module == package or module.startswith(package + ".")


def syntax(module):
    return ast.walk(ast.parse(MODULES[module].read_text()))


def imports(module):
    """Every name that it imports, also in a function or for type checking alone."""
    for node in syntax(module):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute, so that this test can follow them"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def our_imports(module):
    found = (name if name in MODULES else name.rpartition(".")[0] for name in imports(module))
    return {name for name in found if name in MODULES}


def may_import(module, imported):
    ours, theirs = module.split("."), imported.split(".")
    depth = next((n for n, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b), None)
    if depth is None:
        return len(ours) < len(theirs)  # a package's own __init__ is its top
    layers = [layer.split() for layer in LAYERS.get(".".join(ours[:depth]), ["*"])]

    def rank(part):
        named = [n for n, layer in enumerate(layers) if part in layer]
        return named[0] if named else layers.index(["*"])

    low, high = rank(theirs[depth]), rank(ours[depth])
    return low < high or (low == high and layers[low] == ["*"])


@pytest.mark.parametrize("module", MODULES)
def test_a_module_imports_only_what_lies_below_it(module):
    assert [each for each in our_imports(module) if not may_import(module, each)] == []
    if any(within(each, "pyfuse3") or within(each, "trio") for each in imports(module)):
        assert within(module, "fusefs.mount")
    for package in (f"backends.{name}" for name in BY_NAME):
        assert within(module, package) or not any(within(each, package) for each in imports(module))


def test_no_imports_run_in_a_circle():
    order = list(TopologicalSorter({each: our_imports(each) for each in MODULES}).static_order())
    assert order.index("backends.tree") < order.index("fusefs.worktree.tree")


@pytest.mark.parametrize("module", MODULES)
def test_a_module_uses_no_private_name_of_another(module):
    def is_private(name):
        return name.startswith("_") and not name.endswith("__")

    assert not [name for name in imports(module) if is_private(name.rpartition(".")[2])]
    own, used = set(), set()
    for node in syntax(module):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.Name):
            own.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_ours = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
            (own if is_ours else used).add(node.attr)
    # Python's, pyfuse3's and fsspec's own, each explained where it is used.
    foreign = {"_fs_token_", "_exit", "_register_atexit", "_session_loop", "_replace", "_asdict"}
    foreign.add("_at_fork_reinit")
    assert set(filter(is_private, used)) - own - foreign == set()
    if not within(module, "fusefs.worktree"):
        assert not used & {"overlay", "ledger"}, "use the working tree's own methods"


def test_no_folder_has_too_many_files():
    files = Counter(path.parent for path in MODULES.values() if path.name != "__init__.py")
    assert {folder: count for folder, count in files.items() if count > MOST_FILES} == {}
