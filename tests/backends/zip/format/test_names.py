import zipfile

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from backends.changes import Change
from backends.errors import StoreError, Unsupported
from tests.backends.zip.archives import assembled, created, files_of, opened, raw_entry, shown, tool
from tests.contract import moved
from tests.trees import commit, contents, info, new_file, new_symlink, put

NAMES = [
    ("cp437", ["Müller.txt"]),
    ("cp437", ["résumé.doc", "año/niño.jpg"]),
    ("cp437", ["10µm.tif", "20µm.tif", "50µm.tif", "90°.tif"]),
    ("cp437", ["±5.csv", "40m².xls", "½ price.txt", "£5.txt", "100Ω.dat", "Größe.txt"]),
    ("cp850", ["Relatório de produção.pdf", "Informações"]),
    ("cp1252", ["Größe der Übersicht.txt", "Änderungen.txt"]),
    ("cp852", ["Příliš žluťoučký kůň.txt", "Účetnictví"]),
    ("cp866", ["Новая папка/файл.txt"]),
    ("cp866", ["тест.txt"]),
    ("cp866", ["Договор №5.pdf"]),
    ("cp866", ["Папка/файл"]),
    ("cp1251", ["Договор аренды.doc", "фото/лето.jpg"]),
    ("cp737", ["Έγγραφα/σημειώσεις.txt", "φωτογραφίες"]),
    ("cp932", ["新しいフォルダ/表.txt", "ソフト.exe"]),
    ("cp932", ["日本語.txt"]),
    ("euc_jp", ["新しいフォルダ/会議の資料.txt", "写真"]),
    ("gbk", ["新建文件夹/测试.txt"]),
    ("gbk", ["中文.txt"]),
    ("cp949", ["새 폴더/보고서 최종.hwp", "사진"]),
    ("cp950", ["新增資料夾/測試報告.txt", "會議記錄"]),
]


@pytest.mark.parametrize(("encoding", "names"), NAMES)
def test_the_code_page_is_detected(tmp_path, encoding, names):
    stored = [name.replace("/", "\\").encode(encoding) for name in names]
    path = assembled(tmp_path / "a.zip", *map(raw_entry, stored))
    assert {name.decode() for name in files_of(shown(path))} == set(names)


def test_a_given_encoding_overrides_all_but_the_flag(tmp_path):
    entries = raw_entry("é".encode()), raw_entry("ü".encode(), flags=0x800)
    path = assembled(tmp_path / "a.zip", *entries)
    assert {name.decode() for name in shown(path, encoding="latin-1")} == {"Ã©", "ü"}
    for encoding in ("klingon", "hex"):
        with pytest.raises(StoreError, match="no encoding"):
            opened(path, encoding=encoding)


def test_a_backslash_separates_only_in_names_from_other_systems(tmp_path):
    path = assembled(tmp_path / "a.zip", raw_entry(b"a\\b"), raw_entry(b"c\\d", host=3))
    expected = {b"a": None, b"a/b": b"x", b"c\\d": b"x"}
    with opened(path, writable=True) as store:
        assert contents(store.head) == expected
        commit(store, Change(b"a/b", info(0o100700, 1), b"a/b", in_place=True))
    assert shown(path) == expected


@pytest.mark.parametrize("mode", [0o600, 0o444])
def test_a_new_mode_changes_no_name_for_unzip(tmp_path, mode):
    path = assembled(tmp_path / "a.zip", raw_entry(b"a\\b"), raw_entry(b"caf\x82"))

    def unzipped(folder):
        # It exits with a warning about the backslash.
        tool("unzip", "-q", path, "-d", folder, check=False)
        return {each.relative_to(folder): each.stat().st_mode for each in folder.rglob("*")}

    before = unzipped(tmp_path / "before")
    assert len(before) == 3
    with opened(path, writable=True) as store:
        for name in (b"a/b", "café".encode()):
            commit(store, Change(name, info(0o100000 | mode, 1), name, in_place=True))
            assert store.head.stat(name).mode == 0o100000 | mode
    after = unzipped(tmp_path / "after")
    assert after.keys() == before.keys()
    assert list(after.values()).count(0o100000 | mode) == 2


PARTS = [b"a", b"a~1", b"a.b", b"", b".", b"..", b".fusefs", b"\0", b"\\", b"\x8e", b"L" * 300]
odd_names = st.lists(st.sampled_from(PARTS), min_size=1, max_size=3).map(b"/".join)


@settings(max_examples=150)
@given(st.lists(odd_names, max_size=8))
@example([b"a", b"a/a", b"./a", b"a", b"a~1"])
def test_no_entry_vanishes_or_escapes_whatever_its_name(tmp_path_factory, names):
    entries = [raw_entry(name, b"%d" % number) for number, name in enumerate(names)]
    path = assembled(tmp_path_factory.mktemp("odd") / "a.zip", *entries)
    last = {name: b"%d" % n for n, name in enumerate(names) if not name.endswith((b"/", b"\\"))}
    with opened(path, writable=True) as store:
        tree = contents(store.head)
        assert sorted(files_of(tree).values()) == sorted(last.values())
        for each in tree:
            assert store.head.stat(each).is_dir == (tree[each] is None)
            for part in each.split(b"/"):
                assert 0 < len(part) <= 255 and part not in (b".", b"..") and 0 not in part
        # What is left keeps its place when the entries that it clashed with are gone.
        for top in sorted(each for each in tree if b"/" not in each):
            commit(store, new_file(top, b"new"))
            tree = {k: v for k, v in tree.items() if not k.startswith(top + b"/")} | {top: b"new"}
            assert shown(path) == contents(store.head) == tree


def test_a_removed_name_does_not_bring_back_its_earlier_versions(tmp_path):
    path = assembled(tmp_path / "a.zip", raw_entry(b"k", b"1"), raw_entry(b"k", b"2"))
    with opened(path, writable=True) as store:
        put(store, {b"other": b""})
        assert contents(store.head)[b"k"] == b"2"
        commit(store, Change(b"k", None))
    assert shown(path) == {b"other": b""}


@settings(max_examples=40)
@given(st.sets(st.binary(min_size=1, max_size=12), min_size=1, max_size=9))
def test_names_that_we_write_read_back_under_any_encoding(tmp_path_factory, names):
    files = {b"n" + name.replace(b"/", b"\\").replace(b"\0", b"\xff"): b"" for name in names}
    path = tmp_path_factory.mktemp("names") / "a.zip"
    with created(path) as store:
        put(store, files)
    assert shown(path) == shown(path, encoding="cp866") == files


def test_a_name_field_of_a_newer_version_is_refused(tmp_path):
    path = assembled(tmp_path / "a.zip", raw_entry(b"f", extra=b"\xf5\xda\1\0\2"))
    with pytest.raises(Unsupported, match="newer fusefs"):
        opened(path)


@pytest.mark.parametrize("separator", ["/", "\\"])
@pytest.mark.parametrize(
    ("encoding", "folder", "name"), [("cp866", "Папка", "Договор"), ("cp932", "ソフト", "表計算")]
)
@pytest.mark.parametrize("guess", ["cp437", None])
def test_a_wrong_guess_is_not_written_down(tmp_path, separator, encoding, folder, name, guess):
    names = [["in", folder, name + end] for end in ("1", "2", "3")]
    path = assembled(
        tmp_path / "a.zip", *(raw_entry(separator.join(each).encode(encoding)) for each in names)
    )
    with opened(path, writable=True, encoding=guess) as store:
        commit(store, Change(b"in", None), moved(store, b"in", b"out"))
        one, two, _ = sorted(files_of(contents(store.head)))
        beside = two.rpartition(b"/")[0]
        commit(store, new_file(one, b"edited"), new_file(b"draft", b"saved"))
        commit(store, Change(b"draft", None), moved(store, b"draft", two))
        expected = contents(store.head)
    assert shown(path, encoding=guess) == expected
    assert files_of(shown(path, encoding=encoding)) == {
        f"out/{folder}/{name}{end}".encode(): data
        for end, data in (("1", b"edited"), ("2", b"saved"), ("3", b"x"))
    }
    with zipfile.ZipFile(path, metadata_encoding=encoding) as archive:
        found = [each.replace("\\", "/") for each in archive.namelist()]
    assert found == [f"out/{folder}/{name}{end}" for end in "123"]
    if encoding == "cp866":
        with opened(path, writable=True, encoding=guess) as store:
            commit(
                store, new_file(beside + "/é漢".encode(), b"1"), new_symlink(beside + b"/l", b"x")
            )
            commit(store, Change(b"out", None), moved(store, b"out", "ü".encode()))
        tree = shown(path, encoding=encoding)
        assert tree[f"ü/{folder}/é漢".encode()] == b"1"
        assert tree[f"ü/{folder}/l".encode()] == ("link", b"x")
        assert len(tree) == 7


def test_a_name_that_only_passes_for_utf8_is_not_marked_as_such(tmp_path):
    path = assembled(tmp_path / "a.zip", raw_entry("in/图".encode("gbk")))
    with opened(path, writable=True) as store:
        commit(store, Change(b"in", None), moved(store, b"in", b"out"))
        assert "out/图".encode() not in contents(store.head)
    assert "out/图".encode() in shown(path, encoding="gbk")
