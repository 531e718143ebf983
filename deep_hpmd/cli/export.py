"""Save a policy with torch.export, so that it runs without this package."""

from deep_hpmd.cli.arguments import output_file, policy_parser, stored_policy


def export(arguments: list[str]) -> None:
    parser = policy_parser("export", __doc__)
    parser.add_argument("--out", required=True, metavar="FILE", help="a .pt2 file")
    options = parser.parse_args(arguments)
    path, policy = output_file(options.out, ".pt2"), stored_policy(options)
    policy.export(path)
    print(f"Wrote pi_{policy.iteration}. Load it with torch.export.load({str(path)!r}).module()")
