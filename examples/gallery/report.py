"""Tables and pictures for the gallery. Each script beside this one redraws its picture in docs/img/gallery."""

from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from PIL import Image

PICTURES = Path(__file__).parents[2] / "docs/img/gallery"
PLAIN, ROBUST = "tab:orange", "tab:blue"


def table(header, names, rows, digits):
    """Print a Markdown table with one named row of numbers for each decision."""
    print("|", " | ".join(header), "|")
    print("| --- " * len(header) + "|")
    for name, row in zip(names, rows, strict=True):
        print("|", name, "|", " | ".join(f"{x:.{n}f}" for x, n in zip(row, digits, strict=True)), "|")


def panels():
    return pyplot.subplots(1, 2, figsize=(8, 3), layout="constrained")[1]


def save(path):
    for axes in pyplot.gcf().axes:
        axes.spines[["top", "right"]].set_visible(False)
    pyplot.savefig(drawn := BytesIO(), dpi=100)
    pyplot.close()
    Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path)  # a third of the size


def sweep(path, knob, settings, titles, scores, digits):
    """Print and draw two scores, of shape (histories, settings, 2). The first setting is the sample average."""
    scores, names = np.asarray(scores), ["sample average", *map(str, settings[1:])]
    table([knob, *titles], names, scores.mean(0), digits)
    for axes, title, score in zip(panels(), titles, scores.T, strict=True):
        each = axes.plot(score, color="0.75", linewidth=0.8)
        axes.axhline(score[0].mean(), color=PLAIN, linestyle="--")
        mean = axes.plot(["sample\naverage", *names[1:]], score.mean(1), "o-", color=ROBUST)
        axes.set(xlabel=knob, title=title)
    axes.legend([each[0], mean[0]], ["one history", "mean"], fontsize="small")
    save(path)


def worst_tenth(costs):
    """The mean of the highest tenth."""
    return np.sort(costs)[-len(costs) // 10 :].mean()
