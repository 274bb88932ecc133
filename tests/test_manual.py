"""The README's commands and the examples in docs/ run, and the docs name what exists."""

import importlib
import os
import re
import sys
from operator import attrgetter
from pathlib import Path

import click
import pytest

import fusefs
from fusefs.cli import fusefs as group
from tests.mounting import COMMAND, require_fuse, run

TOP = Path(__file__).parents[1]
PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def test_the_readmes_first_command_and_tour_work(tmp_path):
    require_fuse()
    first, tour = blocks(PAGES[0].read_text(), "sh")[:2]
    (tmp_path / "scripts").symlink_to(TOP / "scripts")
    # Its second command is the one that runs this test.
    assert first.splitlines()[1].startswith("scripts/test")
    env = os.environ | {"PATH": f"{os.path.dirname(COMMAND)}:{os.environ['PATH']}"}
    try:
        done = run("bash", "-ec", f"{first.splitlines()[0]}\n{tour}", cwd=tmp_path, env=env)
    finally:
        for point in ("mnt", "old"):
            run("fusermount3", "-uz", tmp_path / point, check=False)
    promised = re.findall(r"# prints: (.*)", tour)
    assert promised
    assert done.stdout.splitlines()[1:] == promised  # after the snapshot's id
    assert done.stderr == ""


@pytest.mark.parametrize("name", ["commands", "formats", "reliability"])
def test_the_example_that_opens_a_page_works(name, tmp_path):
    require_fuse()
    example = blocks((TOP / f"docs/{name}.md").read_text(), "sh")[0]
    env = os.environ | {"PATH": f"{os.path.dirname(COMMAND)}:{os.environ['PATH']}"}
    try:
        printed = run("bash", "-ec", example, cwd=tmp_path, env=env).stdout.splitlines()
    finally:
        run("fusermount3", "-uz", tmp_path / "mnt", check=False)
    assert set(re.findall(r"# prints: (.*)", example)) <= set(printed)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page.read_text(), "python")],
    ids=lambda page: page.name,
)
def test_the_python_examples_run(page, tmp_path):
    run(sys.executable, "-c", "\n".join(blocks(page.read_text(), "python")), cwd=tmp_path)


def sections(page):
    """{anchor: the text under that heading}, with the anchors that GitHub makes."""
    found, anchor, in_block = {}, "", False
    for line in page.read_text().splitlines(keepends=True):
        in_block ^= line.startswith("```")
        if not in_block and re.match(r"#+ ", line):
            anchor = re.sub(r"[^\w -]", "", line.lstrip("#").strip().lower()).replace(" ", "-")
        found[anchor] = found.get(anchor, "") + line
    return found


def links(page):
    """(file, anchor or "") for each link into the project."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())
    return [(page.parent / path if path else page, anchor) for path, anchor in found]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists(), target
        assert not anchor or anchor in sections(target), f"{target.name}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_test_files_that_a_page_names_exist(page):
    pattern = r"(?<![\w/])tests/[\w/]+\.py\b"
    assert [
        path for path in re.findall(pattern, page.read_text()) if not (TOP / path).exists()
    ] == []


# Programs rely on these, so a name may be added here but never taken out.
PUBLIC = {
    "fusefs": "open KeyValueStore StoreError",
    "fusefs.zarr": "ZarrStore ZarrStore.commit ZarrStore.snapshot ZarrStore.abort"
    " ZarrStore.refresh",
    "backends.store": "Options",
    "backends.tree": "Info Reader",
    "backends.changes": "Change",
    "backends.got": "Blobs MemoryBlobs GotKV GotFS open_store",
    "backends.zip": "MmapZipStore KeyExists ArchiveFull",
    "backends.flux": "create open_store roll_up unroll",
    "backends.bcolz": "create_array open_array Array Array.append Array.resize",
}
METHODS = {
    (
        "fusefs",
        "KeyValueStore",
    ): "get set delete list list_prefix list_dir commit snapshot close"
    " abort log snapshots diff restore merge delete_snapshot branches create_branch delete_branch"
    " gc",
    ("backends.got", "GotKV"): "empty get seek items put delete delete_range edit edit_sorted diff"
    " builder",
    ("backends.got", "GotFS"): "empty stat list open read mkdir write put remove rename apply"
    " changed_paths",
    ("backends.zip", "MmapZipStore"): "batch reserve patch_crc try_mmap_as close",
}


def test_every_public_name_imports_and_is_in_the_python_page_or_a_section_that_it_links_to():
    page = TOP / "docs/python.md"
    linked = [sections(target)[anchor] for target, anchor in links(page) if anchor]
    text = "\n".join([page.read_text(), *linked])
    names = [(module, name) for module, names in PUBLIC.items() for name in names.split()]
    for (module, owner), methods in METHODS.items():
        names += [(module, f"{owner}.{method}") for method in methods.split()]
    for module, name in names:
        assert callable(attrgetter(name)(importlib.import_module(module))), name
        assert re.search(rf"\b{name.rpartition('.')[2]}\b", text), name

    # The other way round: the docs show no name that the lists above lack.
    for module, shown in re.findall(r"^from ((?:fusefs|backends)\.\S+) import (.*)", text, re.M):
        assert {(module, name) for name in shown.split(", ")} <= set(names)
    called = set(re.findall(r"^\| `(?:with )?(?:store\.)?(\w+)\(", text, re.M))
    assert called
    assert called <= {name.rpartition(".")[2] for _, name in names}


def test_every_command_flag_and_public_name_is_in_the_docs():
    commands = (TOP / "docs/commands.md").read_text()
    for name, command in group.commands.items():
        assert f"`{name} " in commands
        for option in command.params:
            assert not isinstance(option, click.Option) or option.opts[0] in commands, option.opts
    python = (TOP / "docs/python.md").read_text()
    for name in [*fusefs.__all__, *vars(fusefs.KeyValueStore)]:
        assert name.startswith("_") or name in python
