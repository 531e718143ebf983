"""`history=auto`: the shortest window past which the error of a model on held-out steps stops falling."""

from functools import cache
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.replay import Replay
from deep_hpmd.data.window import Window
from deep_hpmd.deep.model.linear import ridge
from deep_hpmd.deep.model.settings import MemorySettings
from deep_hpmd.deep.nn.networks import MLP
from deep_hpmd.deep.nn.scaling import LIMIT, Inputs, reciprocal, thumbnail
from deep_hpmd.deep.nn.trainer import Trainer
from deep_hpmd.hpmd.streams import derived_seed

LENGTHS = (1, 2, 3, 4, 6, 8, 12, 16)  # that are compared
MOST_FRAMES, MOST_PAST = 3, 256  # images in a window, and columns for its earlier steps
_NUMBERS = 2**23  # in the observations that are fitted, at most


def longest(window: Window) -> int:
    most = MOST_FRAMES if window.pixels else LENGTHS[-1]
    return max(x for x in LENGTHS if x <= min(most, max(1 + MOST_PAST // window.step, 2)))


def grown_length(
    window: Window, replay: Replay, settings: MemorySettings, seed: int, looked: int, error: float
) -> int:
    """It looks whenever the steps have doubled since there were `looked`, if the run's model has an `error`.

    The window never shrinks, because a good policy holds still, and hides the need.
    """
    before, now = ((x // settings.first_choice).bit_length() for x in (looked, replay.real))
    lengths = [window.length] + [x for x in LENGTHS if window.length < x <= longest(window)]
    if now == before or error < settings.hidden or not lengths[1:]:
        return window.length
    generator = torch.Generator(replay.device).manual_seed(derived_seed(seed, replay.real, "history"))
    return needed_length(window, replay, settings, lengths, generator)


def imitated_length(window: Window, replay: Replay, settings: MemorySettings, seed: int) -> int:
    """The window in which replay's actions are a linear function of the rows, as a PI's are, or else 1.

    It must leave almost nothing of a network's error on the present alone. Where the last action merely
    hints at the next, a clone would learn to repeat it. Errors are medians, as a controller may saturate.
    """
    lengths = [x for x in LENGTHS[1 : settings.longest_law] if x <= longest(window)]
    earlier, inside = replay.preceding(lengths[-1])
    rows = inside[-1].nonzero()[:, 0]
    rows = rows[:: len(rows) // settings.most_steps + 1]
    fewest = max(settings.fewest_steps, 2 * lengths[-1] * window.step)
    if not window.spec.numbers or window.spec.has_latent_code or len(rows) < fewest:
        return 1
    (present, *past), _, _ = _examples(window, replay, settings, earlier[:, rows], inside[:, rows])
    seen, actions = present.tensor_split([-window.spec.actions], -1)
    actions, held = actions[:, window.spec.options :], torch.arange(len(rows), device=rows.device) % 4 == 0
    generator = torch.Generator(replay.device).manual_seed(derived_seed(seed, "law"))
    alone = _held_out_squares(seen, actions, held, settings, generator).sqrt().mean(2).median(1).values.min()
    for length in lengths if alone > 1e-4 else ():  # or only rounding is left
        inputs = functional.pad(torch.cat([seen, *past[: length - 1]], -1), (0, 1), value=1)
        whole = (inputs.abs() < LIMIT).all(1)  # a rare step of a set point is clipped
        if (inputs @ ridge(inputs[whole], actions[whole])[0] - actions).abs().mean(
            1
        ).median() < settings.lawful * alone:
            return length
    return 1


def needed_length(
    window: Window, replay: Replay, settings: MemorySettings, lengths: list[int], generator: torch.Generator
) -> int:
    """The first of `lengths`, unless a longer window predicts some variable clearly better."""
    earlier, inside = replay.preceding(lengths[-1])
    # Steps from before and after a change of the plant would pass for hidden state.
    rows = (inside[1] & (replay.weights(earlier[0]) == 1)).nonzero()[:, 0]
    lengths = lengths[:1] + [x for shorter, x in pairwise(lengths) if inside[shorter].any()]
    most = min(settings.most_steps, max(_NUMBERS // window.spec.width, 4 * settings.fewest_steps))
    rows = rows[torch.randperm(len(rows), generator=generator, device=rows.device)[:most]]
    held = rows // settings.block % 4 == 0
    if len(rows) < settings.fewest_steps or held.all() or held.sum() < 2 or not lengths[1:]:
        return lengths[0]
    inputs, targets, groups = _examples(window, replay, settings, earlier[:, rows], inside[:, rows])
    members = functional.one_hot(groups).float()
    # The floor keeps the rounding of a steady change, such as a clock's, from counting.
    members /= (targets.square().mean(0) + 1e-4).matmul(members).clamp(min=1e-4)
    # A fit to a few jolts errs at all other steps too. The usual change does not.
    usual = ((targets[held] - targets[~held].median(0).values).square() @ members).clamp(max=1)

    @cache
    def squares(length: int) -> Tensor:
        """[2, held, G]. Hidden state shows at most steps. The past tells of a rare collision too."""
        found = _held_out_squares(torch.cat(inputs[:length], -1), targets, held, settings, generator)
        linear, curved = (found @ members).clamp(max=1)
        linear = _better(linear, usual)
        return torch.stack([linear, _better(curved, linear)])

    if (squares(lengths[0])[1].mean(0) <= settings.hidden).all():
        return lengths[0]
    tried = dict.fromkeys([lengths[(len(lengths) + 1) // 3], lengths[-1]])
    helped = torch.stack([_helps(squares(lengths[0]), squares(x), settings) for x in tried]).any(0)
    if not helped.any():
        return lengths[0]
    errors = torch.stack([squares(x)[1].mean(0)[helped] for x in lengths])
    # Once little is left, a longer window only smooths noise, and makes the policy slower to learn.
    scores = (errors + settings.hidden / 2).log().mean(-1)
    slack = settings.level * (scores[0] - scores.min()).clamp(max=1)
    return lengths[int((scores <= scores.min() + slack).int().argmax())]


def _better(errors: Tensor, others: Tensor) -> Tensor:
    """Of two predictors' errors [N, G], for each variable those with the lower mean."""
    return errors.where(errors.mean(0) < others.mean(0), others)


def _helps(short: Tensor, long: Tensor, settings: MemorySettings) -> Tensor:
    """For which variables [G], from the errors [2, N, G] of least squares and of a network in two windows.

    The past can stand in for part of a curve or a contact that a network has yet to learn. It explains
    nearly all of a hidden state. So of an error e it must leave under e^2, and at most half.
    Where no observed variable has a curve, a smaller gain in a noisy one counts too, as under a controller.
    """

    def falls(after: Tensor | float, share: Tensor | float) -> Tensor:
        """By three standard errors, as many variables are looked at many times."""
        spare = share * short[1] - after
        return spare.mean(0) > 3 * spare.std(0) / len(spare) ** 0.5

    linear, network = short.mean(1)
    straight = (network >= (1 - settings.level) * linear - settings.hidden / 20)[:-1].all()
    slightly = straight & (network > settings.noisy) & falls(long[0], 0.95)
    return slightly | (falls(long[1], network.clamp(max=0.5)) & falls(settings.hidden, 1))


def _examples(
    window: Window,
    replay: Replay,
    settings: MemorySettings,
    rows: Tensor,
    inside: Tensor,
) -> tuple[list[Tensor], Tensor, Tensor]:
    """From rows [K, N], newest first: each step's inputs [N, I], targets [N, T], and their variables [T]."""
    spec, inputs = window.present, Inputs(window.present, replay.device)
    following = window.latest(replay.steps.next_observation[rows[0]].to(spec.dtype))
    before = window.latest(replay.steps.observation[rows[1]].to(spec.dtype))  # some of which begin an episode
    scaling, count = inputs.update(torch.cat([before, following])), len(inputs.quantities)
    sizes = [1] * count + list(spec.digits) if inputs.width <= 2 * settings.columns else [settings.columns]

    def pooled(observations: Tensor) -> Tensor:
        columns = inputs.columns(observations, scaling)
        parts = [functional.adaptive_avg_pool1d(columns, sum(sizes)) if sizes else columns]
        if spec.image:
            parts.append(thumbnail(inputs.image(observations, scaling), settings.side))
        return torch.cat(parts, -1)

    seen = [pooled(window.latest(replay.steps.observation[x].to(spec.dtype))) for x in rows]
    actions, changes = spec.vectors(replay.steps.action[rows]), pooled(following) - seen[0]
    if window.moves_by_rate:
        pasts = (window.past_of(replay.at(x).observations) for x in rows)
        actions = torch.stack(list(map(window.applied, pasts, actions))).float()
    usual = torch.cat([changes, seen[0] - seen[1]]).square().mean(0)
    size = reciprocal(usual.clamp(min=usual.mean() / 100 if spec.has_latent_code else 0).sqrt())
    steps = [torch.cat([seen[0], actions[0]], -1)] + [
        torch.cat([((seen[k - 1] - seen[k]) * size).clamp(-LIMIT, LIMIT), actions[k]], -1)
        * inside[k, :, None]
        for k in range(1, len(rows))
    ]
    rewards = replay.steps.reward[rows[0], None]
    paid = ((rewards - rewards.mean()) * reciprocal(rewards.std())).float()
    pictured = changes.shape[1] - sum(sizes)
    variables = torch.tensor([*sizes, pictured, 1], device=rows.device)
    groups = torch.arange(len(variables), device=rows.device).repeat_interleave(variables)
    return steps, torch.cat([(changes - changes.mean(0)) * size, paid], -1), groups


def _held_out_squares(
    x: Tensor, targets: Tensor, held: Tensor, settings: MemorySettings, generator: torch.Generator
) -> Tensor:
    """Squared errors [2, held, T] of least squares on inputs [N, I], and with a network's features."""
    fitted, size = (~held).nonzero()[:, 0], (settings.updates, settings.batch)
    sizes = [x.shape[1], settings.width, settings.width, targets.shape[1]]
    network = MLP("probe", sizes, 0.1, functional.silu)
    trainer = Trainer("model", network.initial(generator), settings, settings.updates / 10)
    with trainer.fitting():
        for rows in fitted[torch.randint(len(fitted), size, generator=generator, device=x.device)]:
            trainer.step(functional.mse_loss(network(trainer.weights, x[rows]), targets[rows]))

    def missed(features: Tensor) -> Tensor:
        varying = (features[fitted] != features[fitted[0]]).any(0)  # much of an image never changes
        features = functional.pad(features[:, varying], (0, 1), value=1)
        return (features[held] @ ridge(features[fitted], targets[fitted])[0] - targets[held]).square()

    return torch.stack([missed(x), missed(torch.cat([x, network.hidden(trainer.average, x)], -1))])
