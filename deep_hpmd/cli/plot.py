"""Draw learning curves: a line for each combination of the settings that differ, with seeds as a band.

With --aggregate, draw the interquartile mean over seeds and environments, and the performance profile.
With --what-if, draw a real episode beside the prediction of one run's model.
With --trend, draw one run's readings, set points and actions over time, and shade the controller's steps.
"""

import argparse
import io
import math
from importlib.util import find_spec
from typing import Any

from deep_hpmd.cli.arguments import Parser, add_trust, output_file, stored_run
from deep_hpmd.errors import UserError, uninstalled
from deep_hpmd.plots.curves import AXES, BANDS, draw, group, read_runs
from deep_hpmd.plots.scores import Scales, score
from deep_hpmd.system import replacing


def plot(arguments: list[str]) -> None:
    parser = Parser("deep-hpmd plot", description=__doc__)
    parser.add_argument("folders", nargs="+", metavar="RUN_OR_SWEEP", help="folders, searched for runs")
    parser.add_argument("--out", required=True, metavar="FILE", help="a .png, .pdf or .svg file")
    parser.add_argument("--x", choices=AXES, help="default: steps if the runs take them, else iterations")
    parser.add_argument(
        "--y", nargs="+", metavar="METRIC", help="keys of metrics.jsonl (default: eval_return and gap)"
    )
    parser.add_argument("--band", choices=BANDS, default="range", help="around the mean (default: range)")
    parser.add_argument("--labels", nargs="+", metavar="TEXT", help="replace the legend's, in its order")
    parser.add_argument("--aggregate", action="store_true", help="one score for each run, with intervals")
    parser.add_argument("--at", type=float, metavar="X", help="--aggregate: where on --x (default: the end)")
    parser.add_argument(
        "--scale",
        nargs="+",
        default=[],
        metavar="ENV=LOW:HIGH",
        help="--aggregate: the values that score 0 and 1",
    )
    parser.add_argument("--what-if", action="store_true", help="predicted against real steps")
    parser.add_argument(
        "--data", metavar="FILE", help="--what-if: an .npz file of steps (default: the run's)"
    )
    parser.add_argument(
        "--episode",
        type=int,
        metavar="N",
        help="--what-if: from 0 (default: the latest that fills the horizon, or else the longest)",
    )
    parser.add_argument("--horizon", type=int, default=50, metavar="N", help="--what-if: steps (default: 50)")
    parser.add_argument("--trend", action="store_true", help="readings, set points and actions over time")
    parser.add_argument("--last", type=int, metavar="N", help="--trend: the newest steps (default: all)")
    add_trust(parser)
    options = parser.parse_args(arguments)
    if options.aggregate + options.what_if + options.trend > 1:
        raise UserError("--aggregate, --what-if and --trend are different figures. Choose one.")
    if options.last is not None and not (options.trend and options.last > 0):
        raise UserError("--last chooses the steps of a trend. Give 1 or more, with --trend.")
    if not options.what_if and (options.data or options.episode is not None):
        raise UserError("--data and --episode choose the steps to predict. Add --what-if.")
    if not options.aggregate and (options.scale or options.at is not None):
        raise UserError("--at and --scale say how runs are scored. Add --aggregate.")
    path = output_file(options.out, ".png", ".pdf", ".svg")
    if not find_spec("matplotlib"):
        raise uninstalled("A plot", "matplotlib")
    from matplotlib import rc_context

    with rc_context({"font.size": 9, "pdf.fonttype": 42}):  # publishers refuse the default Type 3 fonts
        figure = (_what_if if options.what_if else _trend if options.trend else _curves)(options)
        # Through memory, because the PDF writer hides a full disk behind an error of its own.
        figure.savefig(drawn := io.BytesIO(), format=path.suffix[1:], dpi=300, bbox_inches="tight")
    with replacing(path) as draft:
        draft.write_bytes(drawn.getvalue())
    print(f"Wrote {path}")


def _curves(options: argparse.Namespace) -> Any:
    groups = group(read_runs(options.folders), options.labels)
    if not options.aggregate:
        return draw(groups, options.x, options.y, options.band)
    metric, *others = options.y or ["eval_return"]
    if others or math.isnan(options.at or 0):
        raise UserError("--aggregate scores a run by one value. Give one --y, and a number for --at.")
    scored = score(groups, metric, options.x or "steps", options.at, _scales(options.scale))
    print(scored.text())
    return scored.figure()


def _scales(texts: list[str]) -> Scales:
    scales = {}
    for text in texts:
        env, _, ends = text.rpartition("=")
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            low = high = math.nan
        if not (env and 0 < abs(high - low) < math.inf):
            raise UserError(
                f"--scale cannot be `{text}`. Give two different numbers, as in CartPole-v1=20:500."
            )
        scales[env] = low, high
    return scales


def _what_if(options: argparse.Namespace) -> Any:
    from deep_hpmd.data.logs import read_logs
    from deep_hpmd.plots import what_if

    if len(options.folders) > 1 or options.horizon < 1:
        raise UserError("--what-if draws one run's model. Give one folder, and a --horizon of 1 or more.")
    run = stored_run(options.folders[0], options.trust, ("model", "encoder"))
    steps = read_logs(options.data).transitions if options.data else run.transitions()
    return what_if.draw(run, steps, options.episode, options.horizon, own=not options.data)


def _trend(options: argparse.Namespace) -> Any:
    from deep_hpmd.plots import trend

    if len(options.folders) > 1:
        raise UserError("--trend draws one run's steps. Give one folder.")
    return trend.draw(stored_run(options.folders[0], options.trust), options.last)
