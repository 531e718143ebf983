"""Draw learning curves: a line for each combination of the settings that differ, with seeds as a band."""

from importlib.util import find_spec

from deep_hpmd.cli.arguments import Parser, output_file
from deep_hpmd.errors import UserError
from deep_hpmd.runs.curves import AXES, BANDS, draw, group, read_runs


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
    options = parser.parse_args(arguments)
    path = output_file(options.out, ".png", ".pdf", ".svg")
    if not find_spec("matplotlib"):
        raise UserError("A plot needs Matplotlib. Install the extra: pip install 'deep-hpmd[plot]'.")
    from matplotlib import rc_context

    groups = group(read_runs(options.folders), options.labels)
    with rc_context({"font.size": 9, "pdf.fonttype": 42}):  # publishers refuse the default Type 3 fonts
        draw(groups, options.x, options.y, options.band).savefig(path, dpi=300, bbox_inches="tight")
    print(f"Wrote {path}")
