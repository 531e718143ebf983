"""A policy as a C99 source file and its header."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from deep_hpmd.assembly.limits import limits_of
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.envs.spaces.fields import Field, fields_of
from deep_hpmd.errors import UserError
from deep_hpmd.trained.formats.c_graph import translate
from deep_hpmd.trained.formats.c_loops import NOT_FINITE, literal
from deep_hpmd.trained.formats.program import Greedy, as_module, takes_masks
from deep_hpmd.trained.formats.quantities import Names, paths

BAD_READING, EXACT = 1, 2**24  # what the function then returns; float32 has every whole number up to this

HEADER = """\
/* A policy of deep-hpmd. Call {name}_act once in each step of the plant.

   observation
{observations}

   action
{actions}

   state: {state}

   It returns 0, or else changes neither `state` nor `action`, and returns
     {bad} for a reading that is not finite, or a choice that is none of those above;
     {overflow} if the state or a result is not finite, as after a reading near the end of float's range. */
#ifndef {NAME}_POLICY_H
#define {NAME}_POLICY_H

#define {NAME}_OBSERVATIONS {sizes[0]}
#define {NAME}_STATE {sizes[1]}
#define {NAME}_ACTIONS {sizes[2]}

#ifdef __cplusplus
extern "C" {{
#endif

int {name}_act(const float *observation, float *state, float *action);

#ifdef __cplusplus
}}
#endif

#endif
"""
SOURCE = """\
/* Written by deep-hpmd. {stem}.h says how to call it. */
#include <math.h>

#include "{stem}.h"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "This would let a NaN through. Compile without -ffast-math, or add -fno-finite-math-only."
#endif

{constants}

int {name}_act(const float *observation, float *state, float *action)
{{
    {statements}
    return 0;
}}
"""


def check_c(task: TaskInfo, config: Config, path: Path) -> None:
    codec = task.codec
    if not re.fullmatch(r"[A-Za-z][\w .-]*", path.stem, re.ASCII):
        raise UserError(f"`{path.stem}` cannot name a C function. Use ASCII letters, then also digits or _.")
    if codec.spec.image:
        raise UserError("C export does not cover images. Export this policy as .onnx.")
    if "table" in (config.policy.name, config.critic.name):
        raise UserError("C export does not cover a table. Export it as .pt2, or train with method=deep.")
    if takes_masks(task):
        raise UserError(
            "C export does not cover action masks that come beside the observations. "
            "Export as .onnx, or train with the mask in a Dict observation, as `action_mask`."
        )
    choices = [x for x in fields_of(codec.observation_space, "observation") if x.indexed]
    for field in choices + [x for x in fields_of(codec.action_space, "action") if x.whole]:
        if np.abs(_bounds(field)).max() > EXACT:
            raise UserError(f"{field.name} has whole numbers that float32 cannot hold. Export it as .onnx.")


def as_c(greedy: Greedy, task: TaskInfo, config: Config, names: Names, path: Path) -> dict[Path, bytes]:
    codec, module, name = task.codec, as_module(greedy, task), re.sub(r"\W", "_", path.stem)
    blanks, nesting = tree_flatten(codec.blank_observations(1))
    kept = codec.window.state_width if codec.window.length > 1 else 0

    def act(observation: Tensor, state: Tensor) -> Tensor:
        """The actions, and then the next state."""
        parts = zip(observation.split([x.size for x in blanks]), blanks, strict=True)
        seen = tree_unflatten([part.view(blank.shape) for part, blank in parts], nesting)
        results = module(seen, state[None]) if kept else module(seen)
        return torch.cat([x.double().flatten() for x in tree_leaves(results)])

    observed, set_ = _numbers(codec.observation_space), _numbers(codec.action_space)
    valid = torch.tensor([low if field.indexed else 0 for field, low, _ in observed], dtype=torch.float64)
    constants, computing, result = translate(act, {"observation": valid, "state": valid.new_zeros(kept)})
    statements = [
        f"for (int i = 0; i < {len(observed)}; i++) if (!isfinite(observation[i])) return {BAD_READING};",
        *(_choice_check(i, low, high) for i, (field, low, high) in enumerate(observed) if field.indexed),
        f"for (int i = 0; i < {kept}; i++) if (!isfinite(state[i])) return {NOT_FINITE};" if kept else "",
        *computing,
        f"for (int i = 0; i < {len(set_)}; i++) action[i] = {result}[i];",
        f"for (int i = 0; i < {kept}; i++) state[i] = {result}[{len(set_)} + i];" if kept else "(void)state;",
    ]
    source = SOURCE.format(
        name=name,
        stem=path.stem,
        constants="\n".join(constants),
        statements="\n    ".join(filter(None, statements)),
    )
    header = HEADER.format(
        name=name,
        NAME=name.upper(),
        observations=_observations(task, config, names.observations),
        actions=_actions(task, config, names),
        state="zeros begin an episode. Keep it between calls." if kept else "not used, as it has no memory.",
        bad=BAD_READING,
        overflow=NOT_FINITE,
        sizes=(len(observed), kept or 1, len(set_)),  # C has no empty arrays
    )
    return {path: source.encode(), path.with_suffix(".h"): header.encode()}


def _bounds(field: Field) -> np.ndarray:
    """[2, size], in the environment's own values."""
    levels = getattr(field.space, "table", None)
    return np.array([field.low, field.high]) + field.start if levels is None else levels[:, [0, -1]].T


def _numbers(space: Any) -> list[tuple[Field, float, float]]:
    """Each one's field and bounds, in the space's order."""
    return [(x, low, high) for x in fields_of(space, "") for low, high in _bounds(x).T.tolist()]


def _choice_check(place: int, low: float, high: float) -> str:
    x = f"observation[{place}]"
    return f"if ({x} < {literal(low)} || {x} > {literal(high)} || {x} != floorf({x})) return {BAD_READING};"


def _observations(task: TaskInfo, config: Config, names: list[str]) -> str:
    notes, limits = {}, limits_of(config, task)
    if limits:
        bounds = zip(limits.columns.tolist(), limits.low, limits.high, strict=True)
        notes = {i: f"; trained to stay {_range(low, high)}" for i, low, high in bounds}
    return _listed(
        task.codec.observation_space, names or paths(task.codec.blank_observations(1), True), notes
    )


def _actions(task: TaskInfo, config: Config, names: Names) -> str:
    numbers, notes = _numbers(task.codec.action_space), {}
    moving = [i for i, (field, *_) in enumerate(numbers) if not field.whole]
    rates = config.rate_limit * (len(moving) if len(config.rate_limit) == 1 else 1)
    for i, rate in zip(moving, rates, strict=False):
        notes[i] = "" if rate is None else f"; changes by at most {rate:g} in a step"
    for i, name in enumerate(names.actions):
        if words := names.labels.get(name):
            notes[i] = f"; they stand for {_text(words)}"
    return _listed(task.codec.action_space, names.actions or paths(task.codec.blank_actions(1), True), notes)


def _listed(space: Any, names: list[str], notes: dict[int, str]) -> str:
    levels = [
        x for field in fields_of(space, "") for x in getattr(field.space, "levels", [None] * field.size)
    ]
    lines = []
    for i, (field, low, high) in enumerate(_numbers(space)):
        values = f"one of {levels[i]}" if levels[i] else "whole, " * field.whole + _range(low, high)
        lines.append(f"     [{i}] {_text(names[i] if i < len(names) else '')}: {values}{notes.get(i, '')}")
    return "\n".join(lines)


def _range(low: float, high: float) -> str:
    if math.isinf(low):
        return "any number" if math.isinf(high) else f"at most {high:.7g}"
    return f"at least {low:.7g}" if math.isinf(high) else f"from {low:.7g} to {high:.7g}"


def _text(value: Any) -> str:
    """JSON that cannot end or begin a comment, form a trigraph, or hide characters."""
    text = json.dumps(value, ensure_ascii=False)
    text = "".join(x if x.isprintable() else json.dumps(x)[1:-1] for x in text)
    return re.sub(r"\*(?=/)|(?<=/)\*|\?(?=\?)", lambda found: f"\\u{ord(found[0]):04x}", text)
