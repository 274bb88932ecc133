"""Each `##` section of docs/guide.md runs on its own, in an empty folder, on real mounts.

In a `console` block, a line after `$ ` is a command, which must succeed. The lines below it are
all that it prints, on stdout and stderr. `...` stands for any text within a line, and on a line of
its own for any number of lines. A section's commands share one shell, so `cd` and `export` last.
A `python` block is run as a program, in its turn.

`<!-- needs: bucket flux -->` in a section says what it needs. `bucket` starts the tests' S3 server
and points the environment at it; `my-bucket` then stands for its bucket. Any other word is a
program, without which the section is skipped.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from backends.common.mounts import mounts
from tests.mounting import COMMAND, require_fuse, run

GUIDE = (Path(__file__).parents[1] / "docs/guide.md").read_text()
SECTIONS = dict(each.split("\n", 1) for each in re.split(r"^## ", GUIDE, flags=re.M)[1:])
END = "\x1e"  # follows each command's output


def steps(section):
    """(command, what the guide says that it prints), in order."""
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", section, re.S | re.M):
        if language == "python":
            yield shlex.join([sys.executable, "-c", block]), ""
            continue
        assert language == "console" and block.startswith("$ "), f"this would not run:\n{block}"
        for step in re.split(r"^\$ ", block, flags=re.M)[1:]:
            yield tuple(step.split("\n", 1))


def matches(shown, printed):
    pattern = "".join(
        r"(?:.*\n)*" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
        for line in shown.splitlines()
    )
    return bool(re.fullmatch(pattern, printed))


def mounts_below(folder):
    return [each.point for each in mounts() if Path(each.point).is_relative_to(folder)]


@pytest.mark.parametrize("title", SECTIONS)
def test_a_section_does_what_it_shows(title, request, tmp_path):
    require_fuse()
    section = SECTIONS[title]
    for need in " ".join(re.findall(r"<!-- needs: (.*?) -->", section)).split():
        if need == "bucket":
            section = section.replace("my-bucket", request.getfixturevalue("s3").bucket)
        elif not shutil.which(need):
            pytest.skip(f"{need} is not on PATH")
    folder, commands = tmp_path / "guide", list(steps(section))
    folder.mkdir()
    assert commands
    script = "".join(f"{command}\nprintf '{END}%d{END}' $?\n" for command, _ in commands)
    env = os.environ | {"PATH": f"{os.path.dirname(COMMAND)}:{os.environ['PATH']}"}
    try:
        done = run("bash", "-o", "pipefail", "-c", f"exec 2>&1\n{script}", cwd=folder, env=env)
    finally:
        left = mounts_below(folder)
        for point in left:
            subprocess.run(["fusermount3", "-uz", point], check=False)
    parts = done.stdout.split(END)
    for (command, shown), printed, code in zip(commands, parts[:-1:2], parts[1::2], strict=True):
        assert code == "0" and matches(shown, printed), f"$ {command}\n{printed}exit code {code}"
    assert not left, "the section leaves a mount behind"


def test_output_that_differs_from_the_guides_is_noticed():
    assert matches("a ... c\n...\nz\n", "a b c\n1\n2\nz\n")
    assert not matches("a ... c\n", "a b\nc\n")
    assert not matches("a.c\n", "abc\n")
    assert not matches("", "a warning\n")
    assert not matches("a\n", "")


def test_a_mount_left_behind_is_noticed_whatever_its_names(mount, tmp_path):
    mounted = mount(tmp_path / "a \udcff.got", "--create")
    assert mounts_below(tmp_path) == [str(mounted)]
    assert mounts_below(tmp_path / "elsewhere") == []
