"""How long `Agent.act` takes, and whether a 50 Hz Pendulum loop keeps time, while the agent learns.

It needs two idle cores. The policy's window is full before the clock starts. In the row `always`, the learner
is given more iterations than it can finish, so that every call meets it at work.
"""

import gc
import tempfile
import time

import gymnasium
import numpy as np

import deep_hpmd

PERIOD = 0.02
LEARNING = {"never": None, "when due": {}, "always": {"iterations": 10**9}}


def measure(learning, steps, folder):
    """Seconds [steps] that `act` took, and that the whole cycle took from its planned start. Iterations."""
    env, acting, cycles = gymnasium.make("Pendulum-v1"), [], []
    with deep_hpmd.Agent(env.observation_space, env.action_space, run_dir=folder) as agent:
        observation, _ = env.reset(seed=0)
        for step in range(-200, steps):
            if step == 0:
                agent.learn(iterations=32)
                gc.freeze()  # as docs/agent.md advises
                if learning:
                    agent.learn(wait=False, **learning)
                first = time.perf_counter()
            if step >= 0:
                time.sleep(max(first + step * PERIOD - time.perf_counter(), 0))
            started = time.perf_counter()
            action = agent.act(observation)
            acted = time.perf_counter()
            following, reward, terminated, truncated, _ = env.step(action)
            agent.observe(observation, action, reward, following, terminated, truncated)
            observation = env.reset()[0] if terminated or truncated else following
            if step >= 0:
                if learning is not None:
                    agent.learn(wait=False)
                acting.append(acted - started)
                cycles.append(time.perf_counter() - first - step * PERIOD)
    return np.array(acting), np.array(cycles), agent.run.policy.iteration - 32


def main(steps=1000):
    print("| learning | iterations | act, median ms | 99th percentile | longest | longest cycle | missed |")
    print("|---" * 7 + "|")
    for name in LEARNING:
        with tempfile.TemporaryDirectory() as folder:
            acting, cycles, iterations = measure(LEARNING[name], steps, folder)
        times = [f"{1000 * x:.2f}" for x in (*np.percentile(acting, [50, 99, 100]), cycles.max())]
        missed = f"{(cycles > PERIOD).sum()} of {len(cycles):,}"
        print("| " + " | ".join([name, str(iterations), *times, missed]) + " |", flush=True)


if __name__ == "__main__":
    main()
