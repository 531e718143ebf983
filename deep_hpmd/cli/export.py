"""Save a policy that runs without this package, or a run's steps."""

from deep_hpmd.cli.arguments import output_file, policy_parser, stored_policy
from deep_hpmd.errors import UserError

USES = {
    ".pt2": "Load it with torch.export.load({path!r}).module()",
    ".onnx": "Load it with onnxruntime.InferenceSession({path!r})",
    ".c": "Compile {path} with your program. {header} says how to call it.",
}


def export(arguments: list[str]) -> None:
    parser = policy_parser("export", __doc__)
    parser.add_argument(
        "--out", required=True, metavar="FILE", help=".pt2, .onnx or .c, or .npz for the steps"
    )
    parser.add_argument("--weights", type=int, metavar="N", help="first distil it into at most N weights")
    options = parser.parse_args(arguments)
    path = output_file(options.out, *USES, ".npz")
    if use := USES.get(path.suffix.lower()):
        policy = stored_policy(options, more=("model", "encoder") if options.weights else ())
        if report := policy.export(path, options.weights):
            print(report)
        print(f"Wrote pi_{policy.iteration}.", use.format(path=str(path), header=path.with_suffix(".h")))
        return
    for key in ("iteration", "weights"):
        if getattr(options, key) is not None:
            raise UserError(f"An .npz file gets all of the run's steps, and no policy. Leave out --{key}.")

    from deep_hpmd.store.upgrade.folder import open_folder
    from deep_hpmd.trained.stored import stored_steps, stored_task, transitions_of

    folder = open_folder(options.run)
    codec = stored_task(folder).codec
    if not (steps := stored_steps(folder.path, codec)):
        raise UserError(f"{folder.path} holds no real steps. Only method=deep and mcts take them.")
    transitions_of(steps, codec).save(path)
    print(f"Wrote {len(steps):,} steps. Load them with deep_hpmd.Transitions.load({str(path)!r})")
