"""Tabulating what each contender took, and remembering the ratios for the chart."""

import json
import os
import statistics
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

SCRATCH = Path(tempfile.gettempdir(), "fusefs-bench")
RATIOS = SCRATCH / "ratios.json"  # {heading: {row: [ratio, target]}}, from each last run


@dataclass(frozen=True)
class Over:
    """A target that is measured against other peers than the rest of its table."""

    peers: tuple[str, ...]
    target: float


Targets = Mapping[str, float | Over | tuple[float | Over, ...]]


class Table:
    """Medians, with a row for each job and a column for each contender."""

    def __init__(self, title: str, chart_as: str = "") -> None:
        """With `chart_as`, its ratios go into the chart under that heading."""
        self._title, self._chart_as = title, chart_as
        self._samples: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))

    def add(self, job: str, name: str, value: float) -> None:
        self._samples[job][name].append(value)

    def largest(self, job: str, name: str) -> float:
        return max(self._samples.get(job, {}).get(name, ()), default=0)

    def show(self, ours: list[str], peers: list[str], targets: Targets) -> None:
        """With, for each job that has a target, each of `ours` over the best of `peers`."""
        names = list(dict.fromkeys(name for row in self._samples.values() for name in row))
        header = ["Job", *names, "Over", "Ratio", "Target"]
        print(f"\n{self._title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
        charted, replaced = {}, set()
        for job, samples in self._samples.items():
            row = {name: statistics.median(values) for name, values in samples.items()}
            figures = [job, *(f"{row[name]:.3g}" if name in row else "" for name in names)]
            verdicts = []
            for over in _goals(targets.get(job, ()), peers):
                best = min(row.keys() & over.peers, key=row.__getitem__, default=None)
                if best and (ratios := {x: row[x] / row[best] for x in ours if x in row}):
                    missed = " **missed**" if max(ratios.values()) > over.target else ""
                    shown = ", ".join(f"{each:.2f}" for each in ratios.values())
                    verdicts.append([best, shown + missed, str(over.target)])
                    for name, ratio in ratios.items():
                        label = f"{job}, {name}" if len(ours) > 1 else job
                        charted[f"{label} / {best}"] = ratio, over.target
                        replaced |= {f"{label} / {peer}" for peer in over.peers}
            for verdict in verdicts or [["", "", ""]]:
                print(f"| {' | '.join(figures + verdict)} |", flush=True)
                figures = [""] * len(figures)
        if self._chart_as and charted and len(os.sched_getaffinity(0)) > 1:
            # A run of some jobs or contenders leaves the others' rows, in their places.
            races, dropped = last_ratios(), replaced - charted.keys()
            kept = {k: v for k, v in races.get(self._chart_as, {}).items() if k not in dropped}
            RATIOS.write_text(json.dumps(races | {self._chart_as: kept | charted}))


def _goals(given: float | Over | tuple[float | Over, ...], peers: list[str]) -> list[Over]:
    several = given if isinstance(given, tuple) else (given,)
    return [each if isinstance(each, Over) else Over(tuple(peers), each) for each in several]


def last_ratios() -> dict[str, dict[str, tuple[float, float]]]:
    return json.loads(RATIOS.read_text()) if RATIOS.exists() else {}
