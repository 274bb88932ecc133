"""`fusefs merge`, on a store and through its mount."""

import json

import pytest

from tests.fusefs.cli.running import as_json, lines, values, write
from tests.mounting import fusefs, refusal


@pytest.fixture
def store(tmp_path):
    """`main` and `trial` have both changed `doc.txt`."""
    store, folder = tmp_path / "store.got", tmp_path / "folder"
    write(store, {"doc.txt": b"old", "gone": b"old"})
    lines("branch", store, "trial")
    write(store, {"doc.txt": b"main", "ours": b""})
    (folder / "d").mkdir(parents=True)
    (folder / "doc.txt").write_text("trial")
    (folder / "d/new").write_text("new")
    lines("copy", "--delete", "--branch", "trial", folder, store)
    return store


def test_clashes_are_listed_and_change_nothing(store):
    before = values(store)
    done = fusefs("merge", store, "trial", check=False)
    assert (done.returncode, done.stdout) == (1, "C doc.txt: changed on both sides\n")
    assert "--keep-both" in done.stderr
    done = fusefs("merge", "--json", store, "trial", check=False)
    assert (done.returncode, json.loads(done.stdout)["merged"]) == (1, False)
    planned = as_json("merge", "--dry-run", "--theirs", store, "trial")
    assert values(store) == before
    assert as_json("merge", "--theirs", store, "trial") == planned | {"dry_run": False}
    assert [each["change"] + each["path"] for each in planned["changes"]] == [
        *("Ad", "Ad/new", "Mdoc.txt", "Dgone")
    ]


def test_branch_names_what_is_merged_into(store):
    before = values(store)
    assert "A ours" in lines("merge", "--branch", "trial", "--ours", store, "main")
    assert values(store) == before
    assert lines("ls", "--branch", "trial", store) == ["d", "doc.txt", "ours"]
    assert lines("cat", "--at", "trial", store, "doc.txt") == ["trial"]


def test_what_cannot_be_merged_is_refused_in_one_line(store, tmp_path):
    write(tmp_path / "a.zip", {"f": b""}, "v1")
    assert "no branches" in refusal("merge", tmp_path / "a.zip", "v1")
    assert "no revision" in refusal("merge", store, "nothing")
    assert fusefs("merge", "--ours", "--theirs", store, "trial", check=False).returncode == 2


def test_a_mount_merges_and_shows_the_result_at_once(store, mount):
    mounted, trial = mount(store), mount(store, "--branch", "trial")
    assert (mounted / "gone").exists() and not (mounted / "d").exists()
    (trial / "uncommitted").write_text("there")
    with open(mounted / "doc.txt", "a"):
        assert "open for writing" in refusal("merge", "--theirs", mounted, "trial")
    with open(mounted / "doc.txt") as reading, open(mounted / "ours", "w") as writing:
        writing.write("still open")
        (clash,) = as_json("merge", "--keep-both", store, "trial")["clashes"]
        assert reading.read() == "main"
    files = {"doc.txt": "trial", clash["kept_as"]: "main", "d/new": "new"}
    files |= {"ours": "still open", "uncommitted": "there"}
    assert {name: (mounted / name).read_text() for name in files} == files
    assert not (mounted / "gone").exists()
    mounted.unmount()
    assert values(store) == {name: text.encode() for name, text in files.items()}
