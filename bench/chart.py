"""One picture of the last ratios of every race against other programs."""

from pathlib import Path

from bench.table import last_ratios

_HELD, _MISSED = "#2b7bba", "#d95f02"


def draw(path: Path) -> None:
    from matplotlib import rcParams
    from matplotlib.figure import Figure

    races = last_ratios()
    if not races:
        raise SystemExit("no race has been run yet, so there is nothing to draw")
    # Text stays text, and equal figures give an equal file.
    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "fusefs", "font.size": 9})
    heights = [len(rows) + 0.4 for rows in races.values()]
    figure = Figure((8, 0.2 * sum(heights) + 0.3 * len(races) + 0.6), layout="constrained")
    panels = figure.subplots(len(races), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for panel, (heading, rows) in zip(panels, races.items(), strict=True):
        ratios, targets = zip(*rows.values(), strict=True)
        colours = [_MISSED if ratio > target else _HELD for ratio, target in rows.values()]
        panel.barh(list(rows), ratios, color=colours)
        panel.scatter(targets, list(rows), marker="|", color="black", s=90, zorder=3)
        for row, (ratio, target) in rows.items():
            panel.text(max(ratio, target) + 0.03, row, f"{ratio:.2f}", va="center")
        panel.axvline(1, color="grey", linewidth=0.6)
        panel.set_title(heading, loc="left", fontweight="bold", fontsize=9)
        panel.set_ylim(len(rows) - 0.3, -0.7)
        panel.spines[["top", "right"]].set_visible(False)
    panels[-1].margins(x=0.08)
    panels[-1].set_xlabel("Our time over the peer's. The mark is the target; orange misses it.")
    figure.savefig(path, metadata={"Date": None, "Creator": None} if path.suffix == ".svg" else {})
