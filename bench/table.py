"""What each contender took, and the ratios that follow from it."""

from collections.abc import Iterator
from statistics import median, mode

from msgspec import Struct, structs

BASELINE = "baseline"  # another fusefs, which is for developers and stays off the page


class Ratio(Struct, frozen=True):
    """One of our figures over the least of those peers'."""

    ours: str
    peers: tuple[str, ...]


def over(*peers: str, ours: str = "fusefs") -> Ratio:
    return Ratio(ours, peers)


class Table(Struct):
    """Medians, with a row for each job and a column for each contender and each ratio."""

    title: str
    ratios: list[Ratio] = []
    unit: str = "seconds"
    note: str = ""
    samples: dict[str, dict[str, list[float]]] = {}  # by job and contender

    def add(self, job: str, name: str, value: float) -> None:
        self.samples.setdefault(job, {}).setdefault(name, []).append(value)

    def without(self, name: str) -> "Table":
        samples = {
            job: {each: values for each, values in row.items() if each != name}
            for job, row in self.samples.items()
        }
        return structs.replace(self, samples=samples)

    def outcomes(self) -> Iterator[tuple[str, Ratio, str, float]]:
        """The job, the ratio, the best of its peers, and its value as the table shows it."""
        for job, samples in self.samples.items():
            row = {name: median(values) for name, values in samples.items()}
            for ratio in self.ratios:
                peers = [name for name in ratio.peers if name in row]
                if peers and ratio.ours in row:
                    best = min(peers, key=row.__getitem__)
                    yield job, ratio, best, round(row[ratio.ours] / row[best], 2)

    def markdown(self) -> str:
        title = f"{self.title}, in {self.unit}" if self.unit else self.title
        if not self.samples:
            return f"{self.title}: not measured. {self.note}".strip()
        names = list(dict.fromkeys(name for row in self.samples.values() for name in row))
        cells = {
            (job, ratio): f"**{value:.2f}**" if value > 1 else f"{value:.2f}"
            for job, ratio, _, value in self.outcomes()
        }
        ratios = [each for each in self.ratios if any((job, each) in cells for job in self.samples)]
        header = ["Job", *names, *(f"{each.ours} / {' or '.join(each.peers)}" for each in ratios)]
        rows = [header, ["---"] * len(header)]
        for job, row in self.samples.items():
            figures = (_figure(median(row[name])) if name in row else "" for name in names)
            rows.append([job, *figures, *(cells.get((job, each), "") for each in ratios)])
        notes = [f"Runs: {', '.join(map(self._runs, names))}.", self.note]
        peers = dict.fromkeys(name for each in self.ratios for name in each.peers)
        absent = [name for name in peers if name not in (*names, BASELINE)]
        notes += [f"{name} was not installed, or was left out." for name in absent]
        lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return f"{title}\n\n{lines}\n\n{' '.join(filter(None, notes))}"

    def _runs(self, name: str) -> str:
        counts = {job: len(row[name]) for job, row in self.samples.items() if name in row}
        usual = mode(counts.values())
        others = ", ".join(f"{job} {count}" for job, count in counts.items() if count != usual)
        return f"{name} {usual} ({others})" if others else f"{name} {usual}"


def costs_table() -> Table:
    return Table("What those took", unit="")


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
