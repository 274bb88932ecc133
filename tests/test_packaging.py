import itertools
import os
import shutil
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest

from tests.mounting import FORMATS, SUFFIXES, fusefs, require_fuse, run

TOP = Path(__file__).parents[1]
LIBRARY = "libcomplete.so"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The wheel is built from the sdist, so each holds all that is needed."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, TOP)
    return next(folder.glob("*.whl")), next(folder.glob("*.tar.gz"))


def test_the_wheel_has_both_packages_typed_and_nothing_else(built):
    names = zipfile.ZipFile(built[0]).namelist()
    sources = {
        str(path.relative_to(TOP))
        for package in ("fusefs", "backends")
        for path in (TOP / package).rglob("*.py")
    }
    assert {name for name in names if ".dist-info/" not in name} == sources | {
        "fusefs/mount/connection/libcomplete.so",
        "fusefs/py.typed",
        "backends/py.typed",
    }
    assert any(name.endswith("/LICENSE") for name in names)
    with tarfile.open(built[1]) as sdist:
        assert not [name for name in sdist.getnames() if ".venv" in name or ".bench" in name]


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("zarr", "zarr", "import fusefs.zarr"),
        ("fsspec", "fsspec", "import fusefs.fsspec"),
        ("urllib3", "remote", "import fusefs; fusefs.open('http://127.0.0.1:9/a.zip')"),
    ],
)
def test_using_an_absent_extra_names_it(module, extra, use):
    done = run(
        sys.executable, "-c", f"import sys; sys.modules['{module}'] = None; {use}", check=False
    )
    assert f"needs the '{extra}' extra" in done.stderr.splitlines()[-1]


def test_without_the_c_library_a_mount_works_and_status_says_so(mount, tmp_path):
    ignored = shutil.ignore_patterns(LIBRARY)
    shutil.copytree(TOP / "fusefs", tmp_path / "bare/fusefs", ignore=ignored)
    env = os.environ | {"PYTHONPATH": str(tmp_path / "bare")}
    usual = mount(tmp_path / "usual.got", "--create")
    assert LIBRARY not in fusefs("status", usual).stdout
    for flag in ("--create", "--read-only"):
        bare = mount(tmp_path / "s.got", flag, env=env, fresh=True)
        if flag == "--create":
            run("sh", "-ec", "mkdir d; seq 9999 > f; cp f d/g; sync d/g", cwd=bare)
        assert run("sh", "-ec", "ls d; tail -1 d/g", cwd=bare).stdout == "g\n9999\n"
        assert f"{LIBRARY} has not taken effect" in fusefs("status", bare).stdout
        bare.unmount()


@pytest.mark.soak
@pytest.mark.parametrize("source", ["wheel", "sdist", "git", "lower bounds"])
def test_an_installed_fusefs_mounts_every_format(source, built, tmp_path):
    require_fuse()
    run(sys.executable, "-m", "venv", tmp_path / "env")
    wanted = [{"git": f"git+file://{TOP}", "sdist": built[1]}.get(source, built[0])]
    if source == "lower bounds":
        project = tomllib.loads((TOP / "pyproject.toml").read_text())["project"]
        extras = [project["optional-dependencies"][name] for name in ("fsspec", "remote", "zarr")]
        bounds = itertools.chain(project["dependencies"], *extras)
        wanted += [bound.split(",")[0].replace(">=", "==") for bound in bounds]
    run(tmp_path / "env/bin/pip", "install", *wanted, cwd=tmp_path)
    command = tmp_path / "env/bin/fusefs"
    for format in FORMATS:
        script = (
            f"{command} mount --create s{SUFFIXES[format]} mnt; seq 99999 > mnt/f;"
            f"{command} unmount mnt; {command} mount s{SUFFIXES[format]} mnt;"
            f"tail -1 mnt/f; {command} status --json mnt > status; {command} unmount mnt"
        )
        try:
            assert run("sh", "-ec", script, cwd=tmp_path).stdout == "99999\n"
            assert LIBRARY not in (tmp_path / "status").read_text()
        finally:
            run("fusermount3", "-uz", tmp_path / "mnt", check=False)
