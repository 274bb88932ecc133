"""The benchmark's page says what one run measured, and a run can be continued."""

import os
import re
import sys
from pathlib import Path

import pytest

from bench import page
from bench.table import BASELINE, Table, over
from tests.mounting import COMMAND, require_fuse, run

TOP = Path(__file__).parents[1]


def page_of(**races):
    return page.text(page.Run(page.Setting("A machine.", "fusefs 1", 300, 8, 3, True, ""), races))


def test_the_page_has_medians_and_lists_the_rows_lost_to_the_faster_peer():
    samples = {
        "walk": {"fusefs": [1, 9, 3], "restic": [6], "borg": [2], BASELINE: [0.123]},
        "seek": {"fusefs": [1, 1, 1], "restic": [4], "borg": [5], BASELINE: [0.123]},
    }
    ratios = [over("restic", "borg"), over("squashfuse"), over(BASELINE)]
    table = Table("Reading", ratios, samples=samples)
    text = page_of(**{"got-read": [table]})
    assert "| walk | 3 | 6 | 2 | **1.50** |\n| seek | 1 | 4 | 5 | 0.25 |\n" in text
    assert re.findall(r"^- .*", text, re.M) == ["- Reading: *walk* takes 1.50 of borg's time."]
    assert "Runs: fusefs 3, restic 1, borg 1. squashfuse was not installed" in text
    assert "0.123" not in text
    assert "| fusefs / baseline |" in table.markdown()


def test_the_page_keeps_the_headings_that_others_link_to_whatever_was_run():
    headings = re.findall(r"^#+ (.*)", page_of(), re.M)
    pages = [TOP / "README.md", *(TOP / "docs").glob("*.md")]
    text = "".join(each.read_text() for each in pages)
    linked = set(re.findall(r"performance\.md#([\w-]+)", text))
    assert linked
    assert linked <= {each.lower().replace(" ", "-") for each in headings}


@pytest.mark.soak
def test_a_run_whose_race_failed_is_resumed_without_running_the_finished_ones(tmp_path):
    require_fuse()
    pytest.importorskip("matplotlib")
    # The only peer on PATH is a restic that fails, until it is mended.
    programs = tmp_path / "bin"
    programs.mkdir()
    (programs / "fusefs").symlink_to(COMMAND)
    needed = "bash cat cp df find fusermount3 sync"
    for name in needed.split():
        (programs / name).symlink_to(run("which", name).stdout.strip())
    (programs / "restic").write_text("#!/bin/sh\nexit 1\n")
    (programs / "restic").chmod(0o755)
    env = os.environ | {"PATH": str(programs), "TMPDIR": str(tmp_path)}
    written = tmp_path / "page.md"

    def bench(*more):
        sizes = ["--files", "100", "--mib", "2", "--runs", "1", "--page", written]
        command = [sys.executable, "-m", "bench", "copy", "write", *sizes, *more]
        return run(*command, cwd=TOP, env=env, check=False)

    first = bench()
    assert (first.returncode, written.exists()) == (1, False)
    assert "Failed: copy." in first.stderr
    assert "whose files differed" in bench("--resume", "--files", "101").stderr
    (programs / "restic").write_text("#!/bin/sh\n")
    second = bench("--resume")
    assert second.returncode == 0, second.stderr
    rows = re.findall(r"^\| write-.*", first.stdout, re.M)
    assert rows
    assert set(rows) <= set(written.read_text().splitlines())
    assert "copy / restic" in (tmp_path / page.CHART).read_text()
