"""Exported C policies in a program of their own, under the sanitizers."""

import subprocess
from pathlib import Path

import numpy as np
from torch.utils._pytree import tree_leaves

STRICT = "-std=c99 -pedantic -Wall -Wextra -Wdouble-promotion -Wshadow -Werror"
SANITIZED = "-fsanitize=address,undefined -fno-sanitize-recover=all"
# Each input is a flag that begins an episode, and the readings. Each output is the status, action and state.
PLAY = """
#include "{name}.h"
static void play_{name}(void) {{
    float begins, seen[{NAME}_OBSERVATIONS], state[{NAME}_STATE] = {{0}}, action[{NAME}_ACTIONS] = {{0}};
    while (fread(&begins, 4, 1, stdin) && fread(seen, sizeof seen, 1, stdin)) {{
        if (begins) memset(state, 0, sizeof state);
        float status = {name}_act(seen, state, action);
        fwrite(&status, 4, 1, stdout), fwrite(action, sizeof action, 1, stdout);
        fwrite(state, sizeof state, 1, stdout);
    }}
}}
"""


def compiled(folder, names, flags=SANITIZED):
    """A function from a policy's name, flags [T] and readings [T, D] to the outputs [T, 1 + A + S]."""
    calls = "".join(f'if (!strcmp(words[count - 1], "{name}")) play_{name}();\n' for name in names)
    plays = "".join(PLAY.format(name=name, NAME=name.upper()) for name in names)
    main = f"int main(int count, char **words) {{ {calls} }}\n"
    Path(folder, "play.c").write_text(f"#include <stdio.h>\n#include <string.h>\n{plays}{main}")
    sources = ["play.c", *(f"{name}.c" for name in names)]
    subprocess.run(["cc", *STRICT.split(), *flags.split(), *sources, "-oplay", "-lm"], cwd=folder, check=True)

    def play(name, begins, readings):
        given = np.column_stack([begins, readings]).astype(np.float32).tobytes()
        done = subprocess.run([Path(folder, "play").absolute(), name], input=given, capture_output=True)
        assert (done.returncode, done.stderr.decode()) == (0, "")
        return np.frombuffer(done.stdout, np.float32).reshape(len(begins), -1)

    return play


def flat(value):
    return np.concatenate([np.ravel(part) for part in tree_leaves(value)], dtype=float)


def predicted(policy, begins, observations):
    """The actions [T, A] of `predict`, which carries its own state."""
    state, actions = None, []
    for first, observation in zip(begins, observations, strict=True):
        action, state = policy.predict(observation, None if first else state, deterministic=True)
        actions.append(flat(action))
    return np.array(actions)
