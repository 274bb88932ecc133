import os

import pytest

from backends.errors import StoreError
from tests.fusefs.cli.running import as_json, attempt, lines, write
from tests.mounting import FORMATS, SUFFIXES, run


@pytest.fixture
def source(tmp_path):
    top = tmp_path / "source"
    (top / "d/e").mkdir(parents=True)
    (top / "d/f").write_bytes(bytes(range(256)) * 20_000)
    (top / "d-\x1b\udcff").touch()
    for name, target in {"link": "d/e/..", "out": "../source/d/f", "loop": "loop"}.items():
        (top / name).symlink_to(target)
    return top


@pytest.mark.parametrize("format", FORMATS)
def test_ls_and_cat_show_any_format(format, source, tmp_path):
    lines("copy", source, store := tmp_path / f"s{SUFFIXES[format]}")
    assert lines("ls", "-R", store) == ["d", "d/e", "d/f", r"d-\x1b\xff", "link", "loop", "out"]
    assert lines("ls", store, "./d/") == lines("ls", store, "link/") == ["e", "f"]
    assert lines("ls", "-l", store, "link")[0].endswith(" link -> d/e/..")
    (row,) = as_json("ls", store, "d/f")
    assert (row["name"], row["path"], row["type"], row["size"]) == ("f", "d/f", "file", 5_120_000)
    assert [row["path"] for row in as_json("ls", store, "d")] == ["d/e", "d/f"]
    assert as_json("ls", store, "d/e") == []
    assert attempt("cat", store, "link/f").stdout_bytes == (source / "d/f").read_bytes()


def test_the_long_form_agrees_with_stat(source):
    shown = lines("ls", "-l", source, "d/f")[0].split()
    assert shown[:4] == run("stat", "-c", "%A %u %g %s", source / "d/f").stdout.split()
    assert as_json("ls", source, "d/f")[0]["mtime_ns"] == os.stat(source / "d/f").st_mtime_ns


@pytest.mark.parametrize(
    ("path", "reason"),
    [
        ("d", "is a directory"),
        ("none", "there is no 'none'"),
        ("d/f/x", "not a directory"),
        ("../source/d/f", "not a path inside"),
        ("out", "leaves the store"),
        ("loop", "over 40 symlinks"),
    ],
)
def test_cat_says_why_it_cannot(path, reason, source):
    with pytest.raises(StoreError, match=reason):
        attempt("cat", source, path)


def test_both_take_a_revision(tmp_path):
    write(store := tmp_path / "s.got", {"old": b"1"}, "first")
    write(store, {"old": None, "new": b"2"})
    assert lines("ls", "--at", "first", store) == ["old"]
    assert lines("cat", "--at", "latest", store, "old") == ["1"]
