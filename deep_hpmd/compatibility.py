"""Which parts work together on which tasks. Whatever cannot is refused here, before any training."""

from deep_hpmd.config.resolve import ONLINE_METHODS
from deep_hpmd.config.schema import Config
from deep_hpmd.errors import UserError, check_size
from deep_hpmd.models.base import FiniteMDP
from deep_hpmd.spec import Spec


def check_parts(config: Config, spec: Spec, mdp: FiniteMDP | None) -> None:
    model, sampler, lookahead, leaf, critic, policy = (
        getattr(config, part).name for part in ("model", "sampler", "lookahead", "leaf", "critic", "policy")
    )
    offline, learned, rule = config.method not in ONLINE_METHODS, model == "learned", config.stepsize
    tabular = {
        "sampler=all": sampler == "all",
        "lookahead=exact": lookahead == "exact",
        "leaf=solve": leaf == "solve",
    }
    needs_table = next((part for part, used in tabular.items() if used), None)
    adaptive, encoder = rule.name in ("adaptive", "shared"), config.model.encoder
    window = config.policy.window if policy == "on_demand" else 1
    refusals = [
        (offline and learned, f"method={config.method} gathers no experience to learn a model from. Use method=deep."),
        (offline and sampler == "replay", f"method={config.method} gathers no experience to replay. Use sampler=design, or method=deep or mcts."),
        (needs_table and mdp is None, f"{needs_table} needs a transition table, and this environment has none. Use method=linear, mcts or deep."),
        (needs_table and learned, f"{needs_table} needs the true transition table. Use model=simulator."),
        (learned and leaf != "network", f"leaf={leaf} asks pi_k at observations, and latent states have none. Use leaf=network."),
        (leaf == "fitted" and critic != "linear", "leaf=fitted fits Q^pi with the critic's features. Use critic=linear."),
        (critic == "table" and sampler == "design", "A design needs features, and a table has none. Use critic=linear or neural."),
        (critic == "table" and not spec.countable, "critic=table needs observations of whole numbers, which recur. Use critic=neural or linear, with policy=on_demand."),
        (policy == "table" and critic != "table" and mdp is None, f"policy=table with critic={critic} must list every state, and this environment has no table. Use policy=on_demand."),
        (policy == "on_demand" and window and adaptive and rule.per_state, "A window's error has no bound under stepsize.per_state. Use policy.window=null."),
        (learned and encoder != "auto" and (encoder == "conv") != bool(spec.image), f"model.encoder={encoder} does not fit: images need conv, and conv needs images. Use auto."),
        (config.lookahead.precision != "float32" and (leaf != "network" or lookahead not in ("beam", "mcts")), "lookahead.precision concerns networks in a beam or mcts search. Leave it out."),
        (config.checkpoint.keep and (window is None or window > config.checkpoint.keep), f"The policy needs {window or 'all'} of the latest critics. Raise checkpoint.keep, or lower policy.window."),
        (config.features.name in ("array", "function") and critic != "linear", "Only a linear critic reads features. Use critic=linear or method=linear."),
    ]  # fmt: skip
    if spec.continuous:
        cause = "With continuous actions, "
        refusals += [
            (critic != "neural", cause + f"critic={critic} has no closed-form policy. Use method=deep with critic=neural."),
            (sampler != "replay", cause + "the pairs cannot be listed for a design. Use method=deep with sampler=replay."),
            (lookahead == "monte_carlo", cause + "Algorithm 1 cannot try every action. Use lookahead=beam or mcts."),
            (config.mirror.name != "kl", cause + "only the KL step keeps the policy Gaussian. Use mirror=kl."),
            (adaptive or rule.name == "greedy", cause + "a greedy policy is infinitely far away. Use stepsize=constant or geometric."),
        ]  # fmt: skip
    for refused, message in refusals:
        if refused:
            raise UserError(message)


def check_sizes(config: Config, spec: Spec, mdp: FiniteMDP | None, state: int) -> None:
    """Refuse a batch or a search that cannot fit in memory. `state` is the size of one of the model's states."""
    search, name = config.lookahead, config.lookahead.name
    roots = {
        "all": mdp.n_states if mdp else 0,
        "design": config.sampler.pool,
        "replay": config.sampler.states,
    }[config.sampler.name]
    actions = config.sampler.actions if spec.continuous else spec.actions
    branches = search.actions if spec.continuous else spec.actions
    outcomes = (
        config.model.outcomes
        if config.model.name == "learned"
        else 1
        if mdp and mdp.deterministic
        else search.samples
    )
    check_size(
        "The sampled pairs", roots * actions * state, "Lower sampler.states, sampler.pool or sampler.actions."
    )
    check_size(
        "The rollouts",
        (config.leaf.name == "network") * config.leaf.states * (config.leaf.horizon or 1) * state,
        "Lower leaf.states or leaf.horizon.",
    )
    if name == "monte_carlo":
        nodes, level = 0, roots
        for _ in range(min(config.h, 100_000)):
            nodes += level * branches * outcomes
            level *= branches * outcomes
            if mdp and config.model.name == "simulator":
                level = min(level, mdp.n_states)
            check_size(
                "The search tree", nodes * state, "Lower h or lookahead.samples, or use lookahead=beam."
            )
    elif name != "exact":
        setting, nodes = (
            ("width", search.width * config.h) if name == "beam" else ("simulations", search.simulations)
        )
        check_size("A search tree", nodes * branches * outcomes * state, f"Lower lookahead.{setting} or h.")


def exemption(config: Config) -> str | None:
    """Why the paper's theorems do not cover a run, if they do not."""
    if config.policy.beta < 1:
        return "policy.beta < 1 adds an entropy term to the step"
    if config.policy.name == "distilled":
        return "a distilled policy only approximates the mirror step"
    if config.policy.name == "on_demand" and config.policy.window:
        return "policy.window drops old steps"
    if config.critic.name == "table" and config.sampler.name != "all":
        return "the policy is updated only at visited states"
    return None
