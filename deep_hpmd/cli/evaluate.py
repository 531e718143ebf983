"""Play a stored policy's most likely actions: the mean and spread of the return, and a video."""

import statistics
from contextlib import ExitStack
from pathlib import Path

from deep_hpmd.cli.arguments import output_file, policy_parser, stored_policy
from deep_hpmd.errors import UserError
from deep_hpmd.store.reading import TASK, read_task


def evaluate(arguments: list[str]) -> None:
    parser = policy_parser("evaluate", __doc__)
    parser.add_argument("--episodes", type=int, metavar="N", help="default: as in training, or else 10")
    parser.add_argument("--video", metavar="FILE", help="record the first episode as .mp4 or .gif")
    options = parser.parse_args(arguments)
    if options.episodes is not None and options.episodes < 1:
        raise UserError(f"--episodes is {options.episodes}. Give 1 or more.")
    video = options.video and output_file(options.video, ".mp4", ".gif")

    import torch

    from deep_hpmd.assembly.own import find_function
    from deep_hpmd.envs.make import env_factory, probe
    from deep_hpmd.envs.video import choose_drivers, filmed
    from deep_hpmd.training.evaluation import Evaluator, evaluation_envs

    policy = stored_policy(options, "env.id", "env.wrappers", "reward")
    config, codec = policy.config, policy.task.codec
    task, max_steps = config.env, config.evaluation.max_steps
    if task.id is None:
        raise UserError(
            "This run had no environment, or a Python object, which is not stored. "
            "Play it from Python, with deep_hpmd.load(RUN).policy.predict."
        )
    torch.set_num_threads(config.threads)
    stored = read_task(Path(options.run).expanduser() / TASK)
    wrapping = (
        task.wrappers,
        task.repeat,
        find_function(config, "reward", {}),
        not stored["keeps_normalisers"],
        config.setpoints,
    )
    make_env = env_factory(task.id, task.kwargs, *wrapping)
    episodes = options.episodes or config.evaluation.episodes or 10
    with make_env() as env, ExitStack() as stack:
        if probe(env, stored["spaces"]).to_json() != stored["spaces"]:
            raise UserError(f"The spaces of {task.id} have changed since the run. Restore that version.")
        drivers = choose_drivers(env, task.id) if video else {}
        envs = evaluation_envs(config, env, make_env, episodes, stack)
        returns = Evaluator(envs, codec, episodes, max_steps)(policy.greedy)
    if video:
        shown = env_factory(task.id, task.kwargs | {"render_mode": "rgb_array"}, *wrapping)
        with filmed(shown, video, drivers) as recorder:
            (first,) = Evaluator([recorder], codec, 1, max_steps)(policy.greedy)
        print(f"Video: {video}, an episode with return {first:.6g}")
    print(f"Policy: pi_{policy.iteration} on {task.id}\nEpisodes: {episodes}")
    print(f"Mean return: {statistics.fmean(returns):.6g}")
    if episodes > 1:
        print(f"Standard deviation: {statistics.stdev(returns):.6g}")
        print(f"Range: {min(returns):.6g} to {max(returns):.6g}")
