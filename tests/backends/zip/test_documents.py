"""Documents, packages and arrays, edited in a mount and opened by the programs that own them."""

import base64
import hashlib
import sys
import zipfile

import numpy
import pytest

from tests.backends.zip.archives import by_zipfile, passes_every_tool, streamed_names, tool, zipped
from tests.mounting import run

CONTAINER = """<container version="1.0" xmlns="urn:oasis:names:tc:opendocument:xmlns:container">
<rootfiles><rootfile full-path="book/a.opf" media-type="application/oebps-package+xml"/></rootfiles>
</container>"""
PACKAGE = """<package xmlns="http://www.idpf.org/2007/opf" version="3.0"><metadata
xmlns:dc="http://purl.org/dc/elements/1.1/"><dc:title>plain</dc:title></metadata><manifest><item
id="a" href="a.xhtml" media-type="application/xhtml+xml"/></manifest><spine/></package>"""
JAVA = """public class Show { public static void main(String[] names) throws Exception {
var jar = new java.util.jar.JarInputStream(new java.io.FileInputStream(names[0]));
System.out.println(jar.getManifest().getMainAttributes().getValue("Word")); } }"""


def listing(path):
    with zipfile.ZipFile(path) as archive:
        return {each.filename: each.compress_type for each in archive.infolist()}


@pytest.fixture
def edit(mount):
    """Runs a script in a mount, after replacing the first file and adding, moving and deleting."""

    def edit(path, script, added=(), removed=(), renamed=None):
        before = listing(path)
        first = next(name for name in before if not name.endswith("/"))
        mounted = mount(path)
        steps = """
            cp "$0" draft; echo >> draft; sync draft; mv draft "$0"; sync "$0"
            truncate -s -1 "$0"; sync "$0"
            echo 1 > extra; sync extra; mv extra moved; sync moved; rm moved
        """
        run("sh", "-ec", steps + script, first, cwd=mounted)
        mounted.unmount()
        kept = {(renamed or {}).get(k, k): v for k, v in before.items() if k not in removed}
        after = listing(path)
        assert list(after) == [*kept, *added]
        assert streamed_names(path) == list(after)
        for name, data in by_zipfile(path).items():
            assert len(data) < 200 or after[name.decode()] == kept.get(name.decode(), 0)
        assert b"PK\6\6" not in path.read_bytes()
        passes_every_tool(path)

    return edit


def office(folder, *arguments):
    profile = f"-env:UserInstallation=file://{folder}/profile"
    tool("soffice", profile, "--headless", "--convert-to", *arguments, cwd=folder)


def test_an_odt_opens_in_libreoffice(edit, tmp_path):
    (tmp_path / "a.txt").write_text("plain words")
    office(tmp_path, "odt", "a.txt")
    script = """
        sed -i s/plain/other/ content.xml; touch -d 2020-01-01 styles.xml mimetype
        rm settings.xml; mv Thumbnails/thumbnail.png Thumbnails/t.png; echo 1 > note
        sed -i '/settings.xml/d; s/thumbnail.png/t.png/
            /"content.xml"/{p; s/content.xml/note/}' META-INF/manifest.xml
    """
    renamed = {"Thumbnails/thumbnail.png": "Thumbnails/t.png"}
    edit(path := tmp_path / "a.odt", script, ["note"], ["settings.xml"], renamed)
    assert path.read_bytes().startswith(b"mimetypeapplication/vnd.oasis.opendocument.textPK", 30)
    office(tmp_path, "txt", "a.odt")
    assert "other words" in (tmp_path / "a.txt").read_text()


def test_an_xlsx_opens_in_openpyxl_and_libreoffice(edit, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active.append([12345, 2])
    book.save(path := tmp_path / "a.xlsx")
    script = """
        mv xl/worksheets/sheet1.xml xl/worksheets/s.xml; rm docProps/core.xml; sync xl
        sed -i s/12345/54321/ xl/worksheets/s.xml; echo '<a/>' > xl/note.xml
        sed -i s/sheet1.xml/s.xml/ xl/_rels/workbook.xml.rels '[Content_Types].xml'
    """
    renamed = {"xl/worksheets/sheet1.xml": "xl/worksheets/s.xml"}
    edit(path, script, ["xl/note.xml"], ["docProps/core.xml"], renamed)
    assert openpyxl.load_workbook(path).active["A1"].value == 54321
    office(tmp_path, "csv", "a.xlsx")
    assert (tmp_path / "a.csv").read_text() == "54321,2\n"


def test_an_epub_opens_in_ebooklib(edit, tmp_path):
    epub = pytest.importorskip("ebooklib.epub")
    files = {"META-INF/container.xml": CONTAINER, "book/a.opf": PACKAGE, "book/a.xhtml": "<p/>"}
    with zipfile.ZipFile(zipped(path := tmp_path / "a.epub", {"mimetype": "text/x"}), "a") as book:
        for name, text in (files | {"junk": "1"}).items():
            book.writestr(name, text, zipfile.ZIP_DEFLATED)
    script = """
        printf application/epub+zip > mimetype
        sed -i 's/plain/other/; s/a.xhtml/b.xhtml/' book/a.opf
        mv book/a.xhtml book/b.xhtml; rm junk; echo 1 > book/a.css
    """
    edit(path, script, ["book/a.css"], ["junk"], {"book/a.xhtml": "book/b.xhtml"})
    assert path.read_bytes().startswith(b"mimetypeapplication/epub+zipPK", 30)
    book = epub.read_epub(path)
    assert (book.title, [each.file_name for each in book.get_items()]) == ("other", ["b.xhtml"])


def test_a_jar_runs_and_streams_its_manifest(edit, tmp_path):
    for name, text in {"Show.java": JAVA, "mf": "Word: plain\n", "a": "1", "junk": "2"}.items():
        (tmp_path / name).write_text(text)
    tool("javac", "Show.java", cwd=tmp_path)
    tool("jar", "cfme", "a.jar", "mf", "Show", "Show.class", "a", "junk", cwd=tmp_path)
    script = "sed -i s/plain/other/ META-INF/MANIFEST.MF; mv a b; rm junk; echo 3 > new"
    edit(path := tmp_path / "a.jar", script, ["new"], ["junk"], {"a": "b"})
    assert tool("java", "-jar", path, path).stdout == "other\n"


def test_a_wheel_passes_its_record_and_installs(edit, tmp_path):
    pytest.importorskip("wheel")
    meta = {
        "a-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: a\nVersion: 1\n",
        "a-1.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    old = {"a/__init__.py": "plain", "a/b.py": "1", "a/junk.py": "2"}
    new = {"a/__init__.py": "other", "a/c.py": "1", "a/new.py": "3"}
    record = "a-1.dist-info/RECORD"
    path = zipped(tmp_path / "a-1-py3-none-any.whl", old | meta | {record: "x" * 300}, 8)
    lines = [f"{record},,"]
    for name, text in (new | meta).items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(text.encode()).digest()).rstrip(b"=")
        lines.append(f"{name},sha256={digest.decode()},{len(text)}")
    script = f"""
        printf other > a/__init__.py; mv a/b.py a/c.py; rm a/junk.py; printf 3 > a/new.py
        printf '%s\\n' {" ".join(lines)} > {record}
    """
    edit(path, script, ["a/new.py"], ["a/junk.py"], {"a/b.py": "a/c.py"})
    run(sys.executable, "-m", "wheel", "unpack", path, "-d", tmp_path / "unpacked")
    run(sys.executable, "-m", "pip", "install", "--no-index", "--target", tmp_path / "site", path)
    assert {name: (tmp_path / "site" / name).read_text() for name in new} == new


@pytest.mark.parametrize("save", [numpy.savez, numpy.savez_compressed])
def test_an_npz_has_exactly_its_arrays(edit, tmp_path, save):
    save(path := tmp_path / "a.npz", x=numpy.zeros(99), y=numpy.ones(99), junk=numpy.ones(1))
    script = "cp y.npy x.npy; cp junk.npy new.npy; mv y.npy z.npy; rm junk.npy"
    edit(path, script, ["new.npy"], ["junk.npy"], {"y.npy": "z.npy"})
    with numpy.load(path) as arrays:
        assert {name: each.sum() for name, each in arrays.items()} == {"x": 99, "z": 99, "new": 1}
