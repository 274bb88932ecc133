import posixpath

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backends.changes import Change
from backends.flux.objects.links import link_of, text_of
from backends.flux.objects.names import alias_of, key_of, name_of
from backends.flux.objects.treeobj import Link
from tests.backends.flux.stores import FilesStore, created, stored_object, treeobj, val
from tests.contract import moved
from tests.trees import commit, contents, new_dir, new_file, new_symlink, put

PIECES = ["%", "25", "2E", "2F", "%2E", "%2F", "%C3", "%A9", "%25C3", "%25A9", "%FF", "é", "a", "2"]
NAME_PIECES = [*(each.encode() for each in PIECES), b".", b"\xc3", b"\xa9", b"\xff"]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(NAME_PIECES), min_size=1, max_size=8).map(b"".join))
def test_every_name_has_a_key_of_its_own(name):
    key = key_of(name)
    assert "." not in key
    assert key.encode().decode() == key
    assert name_of(key) == (None if name in (b".", b"..") else name)


@settings(max_examples=500)
@given(st.lists(st.sampled_from([*PIECES, "/"]), min_size=1, max_size=8).map("".join))
def test_every_key_has_a_name_of_its_own(key):
    name = name_of(key)
    if key in ("%2E", "%2E%2E"):
        assert name is None
    else:
        assert b"/" not in name
        assert key_of(name) == key


@pytest.mark.parametrize(
    ("name", "key"),
    [
        (b"notes.txt", "notes%2Etxt"),
        (b"notes%2Etxt", "notes%252Etxt"),
        (b"a%2Fb", "a/b"),
        (b"a%252Fb", "a%2Fb"),
        (b"caf\xe9", "caf%E9"),
        (b"caf%E9", "caf%25E9"),
        (b"caf%C3%A9", "caf%C3%A9"),
        (b"100%", "100%"),
    ],
)
def test_the_documented_spellings(name, key):
    assert (key_of(name), name_of(key)) == (key, name)


def test_keys_that_no_name_spells_are_reached_by_an_alias(tmp_path):
    long = "k" * 300
    keys = [long, long + "2", "%2E", "%2E%2E", "", "a.b", key_of(alias_of(long))]
    entries = {key: val(key.encode()) for key in keys}
    with FilesStore(tmp_path).root(entries, writable=True) as store:
        names = {data.decode(): name for name, data in contents(store.head).items()}
        assert sorted(names) == sorted(keys)
        assert max(map(len, names.values())) <= 255
        commit(store, new_file(names[long], b"new"), Change(names["%2E"], None))
        after = store.head.directory(b"")
        assert {key for key, _ in after.items()} == set(keys) - {"%2E"}
        assert b"bmV3" in bytes(after.get(long))


@given(
    st.lists(st.sampled_from([b"..", b".", b"", b"d", b"x.y", b"\xff", b".namespaces"]), max_size=5)
    .map(b"/".join)
    .filter(bool),
    st.sampled_from([b"l", b"d/l", b"d/x.y/l"]),
)
def test_any_link_reads_back_as_written(text, path):
    link = link_of(text, path, "primary")
    assert text_of(link, path, "primary") == text
    if link == Link(link.target):
        goal = posixpath.normpath(posixpath.join(posixpath.dirname(path), text))
        names = [name_of(key) for key in link.target.split(".") if key]
        assert (b"/".join(names) or b".") == goal


def test_links_of_flux_are_shown_relative_to_their_directory(tmp_path):
    files = FilesStore(tmp_path)
    links = {
        "near": {"target": "d.x"},
        "far": {"target": "a..b%2Ec."},
        "top": {"target": "."},
        "home": {"namespace": "primary", "target": "a"},
        "away": {"namespace": "job-1", "target": "x.y"},
    }
    folder = files.dirref({name: treeobj("symlink", data) for name, data in links.items()})
    with files.root({"d": folder}) as store:
        assert {name: info.target for name, info in store.head.list(b"d")} == {
            b"near": b"x",
            b"far": b"../a/b.c",
            b"top": b"..",
            b"home": b"../a",
            b"away": b"../.namespaces/job-1/x/y",
        }


def test_links_keep_their_text_when_their_directory_moves(tmp_path):
    with created(tmp_path / "s.sqlite") as store:
        put(store, {b"a/b/f": b"1"})
        texts = {b"b/in": b"f", b"b/out": b"../../top", b"abs": b"/etc"}
        commit(store, *(new_symlink(b"a/" + name, text) for name, text in texts.items()))
        commit(store, Change(b"a", None), new_dir(b"x"), moved(store, b"a", b"x/y"))
        assert {name: store.head.stat(b"x/y/" + name).target for name in texts} == texts
        assert stored_object(store, b"x/y/b/in")["data"] == {"target": "x.y.b.f"}
