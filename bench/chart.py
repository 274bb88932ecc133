"""One picture of the ratios in the tables."""

from pathlib import Path

from matplotlib import rcParams
from matplotlib.figure import Figure

from bench.table import Table

_WON, _LOST = "#2b7bba", "#d95f02"
_LONGEST = 2.5  # A longer bar is cut, so that one bad row does not flatten the rest.


def draw(tables: list[Table], path: Path) -> None:
    races = {table.title: bars for table in tables if (bars := _bars(table))}
    # Text stays text, and equal figures give an equal file.
    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "fusefs", "font.size": 9})
    heights = [len(rows) + 0.4 for rows in races.values()]
    figure = Figure((8, 0.18 * sum(heights) + 0.3 * len(races) + 0.6), layout="constrained")
    grid = figure.add_gridspec(len(races), height_ratios=heights) if races else []
    for place, (heading, rows) in zip(grid, races.items(), strict=True):
        panel = figure.add_subplot(place)
        lengths = [min(ratio, _LONGEST) for ratio in rows.values()]
        colours = [_LOST if ratio > 1 else _WON for ratio in rows.values()]
        bars = panel.barh(list(rows), lengths, color=colours)
        panel.bar_label(bars, [f"{ratio:.2f}" for ratio in rows.values()], padding=3)
        panel.axvline(1, color="grey", linewidth=0.6)
        panel.set_title(heading, loc="left", fontweight="bold", fontsize=9)
        panel.set(xlim=(0, _LONGEST * 1.1), xticks=[], ylim=(len(rows) - 0.3, -0.7))
        panel.spines[["top", "right", "bottom"]].set_visible(False)
    figure.supxlabel("Our time over the peer's. Beyond the line, fusefs is slower.", fontsize=9)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def _bars(table: Table) -> dict[str, float]:
    """Those of a mount with the default options."""
    return {
        f"{job} / {peer}": value
        for job, ratio, peer, value in table.outcomes()
        if ratio.ours == "fusefs"
    }
