"""What the figure scripts share: runs that are kept under runs/figures, tables, and small PNGs."""

import hashlib
import json
import os
import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image
from store import ROOT
from tables import markdown, number

FIGURES = Path(os.environ.get("FIGURES", ROOT / "runs" / "figures"))
KEPT = ROOT / "runs" / "figures" / os.environ.get("LEARNER_COMMIT", "")

Result = dict[str, Any]  # a run's `history` and `summary`


def run(env: str, kwargs: dict[str, Any], **settings: Any) -> Result:
    """Train, unless such a run is kept from this commit."""
    import deep_hpmd

    settings |= {"env": {"name": env, "kwargs": kwargs}, "progress": False}
    every = 500 if settings.get("method", "deep") == "deep" else 0
    settings["evaluation"] = {"every": every, "episodes": 10} | settings.get("evaluation", {})
    config = json.dumps(settings, sort_keys=True)
    path = KEPT / f"{env}_{hashlib.sha256(config.encode()).hexdigest()[:16]}.json"
    if not path.exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=KEPT) as folder:  # all runs' critics would fill gigabytes
            done = deep_hpmd.train(run_dir=folder, **settings)
            whole = Path(folder) / "result.json"
            whole.write_text(json.dumps({"config": config, "history": done.history, "summary": done.summary}))
            whole.replace(path)
    return json.loads(path.read_text())


def column(runs: Sequence[Result], key: str) -> np.ndarray:
    """[runs, rows], with NaN where a row has no such figure."""
    return np.array([[row.get(key) for row in result["history"]] for result in runs], dtype=float)


def until(runs: Sequence[Result], gap: float, key: str = "iteration") -> np.ndarray:
    """Each run's `key` at its first gap below `gap`, or infinity."""
    return np.where(column(runs, "gap") < gap, column(runs, key), np.inf).min(1)


def spread(values: np.ndarray) -> str:
    """The median, and the range if there is one."""
    low, middle, high = map(number, (values.min(), np.median(values), values.max()))
    return middle if low == high else f"{middle} ({low} to {high})"


def table(title: str, header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    """Between the marks that it has in the docs, which are named after the title's first sentence."""
    name = re.sub(r"\W+", "-", title.split(". ")[0].lower())
    first, *others = header
    print(f"\n{title}\n\n<!-- {name} -->\n{markdown([first or title, *others], rows)}\n<!-- end -->")


def colours(count: int) -> np.ndarray:
    return colormaps["viridis"](np.linspace(0, 0.9, count))


def panels(rows: int, columns: int, **shared: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure((3.6 * columns, 2.8 * rows), dpi=85, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def band(panel: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """The mean of y [runs, points], and the middle half of the runs around it."""
    (line,) = panel.plot(x, y.mean(0), **style)
    if len(y) > 1:
        panel.fill_between(x, *np.quantile(y, (0.25, 0.75), axis=0), color=line.get_color(), alpha=0.15, lw=0)


def save(figure: Figure, folder: Path, name: str) -> None:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    folder.mkdir(parents=True, exist_ok=True)
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(folder / f"{name}.png", optimize=True)
