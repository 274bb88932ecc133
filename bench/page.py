"""The performance page: page.md, filled in from one run."""

from pathlib import Path
from string import Template

from msgspec import Struct

from bench import bucket, peers, work
from bench.table import BASELINE, Table

# The races of a default run, in order. page.md has a place for each.
RACES = ("got-read", "zip-read", "write", "work", "copy", "bucket", "flux-live", "icechunk")
CHART = "ratios.svg"


class Setting(Struct):
    """What must be the same for two races to belong to one run."""

    machine: str
    versions: str
    files: int
    mib: int
    runs: int
    backs_memory: bool
    baseline: str


class Run(Struct):
    setting: Setting
    races: dict[str, list[Table]] = {}

    def shown(self, *races: str) -> list[Table]:
        return [table.without(BASELINE) for race in races for table in self.races.get(race, ())]


def text(run: Run) -> str:
    setting = run.setting
    tables = {
        race.replace("-", "_"): "\n\n".join(table.markdown() for table in run.shown(race))
        or f"This run left out `scripts/bench {race}`."
        for race in RACES
    }
    return Template(Path(__file__).with_name("page.md").read_text()).substitute(
        tables,
        chart=CHART,
        losses=_losses(run.shown(*RACES)),
        machine=setting.machine,
        versions=setting.versions,
        backed="did" if setting.backs_memory else "did not do",
        files=f"{setting.files:,}",
        big_mib=setting.mib,
        text_mib=setting.mib // 2,
        loaders=peers.LOADERS,
        seeks=peers.SEEKS,
        again_seconds=peers.AGAIN_SECONDS,
        synced_files=work.FILES,
        rows=f"{work.ROWS:,}",
        updates=work.UPDATES,
        blocks_mib=min(work.BLOCKS * 4096 >> 20, setting.mib),
        round_trip_ms=f"{bucket.ROUND_TRIP * 1000:.0f}",
        mb_a_second=f"{bucket.BYTES_A_SECOND / 1e6:.0f}",
    )


def _losses(tables: list[Table]) -> str:
    lines = []
    for table in tables:
        lost = [
            f"*{job}* takes {value:.2f} of {peer}'s time"
            + ("" if ratio.ours == "fusefs" else f" with `{ratio.ours}`")
            for job, ratio, peer, value in table.outcomes()
            if value > 1
        ]
        if lost:
            lines.append(f"- {table.title}: {'; '.join(lost)}.")
    return "\n".join(lines) or "No ratio of this run was above 1."
