"""Save a policy that runs without this package, or a run's steps."""

from deep_hpmd.cli.arguments import output_file, policy_parser, stored_policy
from deep_hpmd.errors import UserError

LOADERS = {".pt2": "torch.export.load({!r}).module()", ".onnx": "onnxruntime.InferenceSession({!r})"}


def export(arguments: list[str]) -> None:
    parser = policy_parser("export", __doc__)
    parser.add_argument("--out", required=True, metavar="FILE", help=".pt2 or .onnx, or .npz for the steps")
    options = parser.parse_args(arguments)
    path = output_file(options.out, *LOADERS, ".npz")
    if loader := LOADERS.get(path.suffix.lower()):
        policy = stored_policy(options)
        policy.export(path)
        print(f"Wrote pi_{policy.iteration}. Load it with {loader.format(str(path))}")
        return
    if options.iteration is not None:
        raise UserError("An .npz file gets all of the run's steps, and no policy. Leave out --iteration.")

    from deep_hpmd.store.upgrade.folder import open_folder
    from deep_hpmd.trained.stored import stored_steps, stored_task, transitions_of

    folder = open_folder(options.run)
    codec = stored_task(folder).codec
    if not (steps := stored_steps(folder.path, codec)):
        raise UserError(f"{folder.path} holds no real steps. Only method=deep and mcts take them.")
    transitions_of(steps, codec).save(path)
    print(f"Wrote {len(steps):,} steps. Load them with deep_hpmd.Transitions.load({str(path)!r})")
