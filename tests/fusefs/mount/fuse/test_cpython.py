"""CPython's tests of files, in a Got mount and on the host. `CPYTHON` may name the interpreter."""

import os
import sys
import tempfile
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.mounting import Mount, fusefs, run

PYTHON = os.environ.get("CPYTHON", sys.executable)


def outcomes(module, folder, report):
    command = [PYTHON, "-m", "test", "--tempdir", folder, "--junit-xml", report, module]
    run(*command, cwd=folder, env=os.environ | {"TMPDIR": str(folder)}, check=False)
    found = {}
    for case in ElementTree.parse(report).iter("testcase"):
        said = [each for each in case if each.tag in ("skipped", "failure", "error")]
        found[case.get("name")] = said[0].tag if said else "passed"
    return found


@pytest.mark.soak
@pytest.mark.parametrize("module", ["test_os", "test_shutil", "test_pathlib", "test_mmap"])
def test_each_of_cpythons_tests_ends_as_on_the_host(module, tmp_path):
    if run(PYTHON, "-c", f"import test.{module}", cwd=tmp_path, check=False).returncode:
        pytest.skip(f"{PYTHON} lacks test.{module}; set CPYTHON to a Python with its test package")
    # Not in pytest's own folder, whose path is too long for a socket's.
    with tempfile.TemporaryDirectory() as name:
        (host := Path(name, "host")).mkdir()
        expected = outcomes(module, host, tmp_path / "host.xml")
        mounted = Mount(Path(name, "s.got"), Path(name, "mnt"), "--create")
        try:
            found = outcomes(module, mounted.path, tmp_path / "mount.xml")
            assert mounted.status()["requests"]["create"] > 10
            mounted.unmount()
        finally:
            mounted.clean_up()
        fusefs("check", mounted.store)
    print(f"{module}: host {Counter(expected.values())}, mount {Counter(found.values())}")
    assert "passed" in expected.values()
    assert found == expected
