"""What a run says of itself when it finishes.

- `iterations`: the k of the last policy.
- `env_steps`: the run's own real steps of training. They are the budget, and are all in the journal.
- `evaluation_steps`: steps taken to evaluate.
- `retraced_steps`: steps and simulator calls that resuming made again.
- `failed_steps`: steps of training that raised, were interrupted, or gave a result that was refused.
- `simulator_steps`: calls to a true simulator, for planning.
- `seconds`: training alone, logs and checkpoints included. For an agent, learning alone.
- `eval_return`: the last policy's mean undiscounted return, with its most likely actions.
- `train_return`: the mean return of the last ten training episodes, exploration included.
- `violations`, `handovers`: the steps that ended beyond a limit, and those that the controller took.
- `imagined_crossings`: under `limits`, the share of the policy's rollouts in the model that cross one.
- `estimates`: what can be known of a policy from logs that was never tried.
- `gap`, `bound`, `verdict`, `tight_bound`, `cause`: on a finite MDP, the last gap, the paper's bound and one
  sentence on it, the tight bound, and the largest cause of error.
- `notes`: sentences about the run, which the command prints at the end.
"""

import statistics

from deep_hpmd.diagnostics.crossings import imagined_crossings, limit_notes
from deep_hpmd.hpmd.protocols import FiniteMDP
from deep_hpmd.store.reading import Row
from deep_hpmd.training.run import Training

EVALUATED = ("eval_cost", "eval_violations", "eval_interventions")


def summarise(training: Training) -> Row:
    last, experience, monitor = training.last, training.experience, training.monitor
    summary: Row = {"iterations": last["iteration"], "env_steps": training.steps} | training.counts.totals
    summary |= {"simulator_steps": training.learner.model.calls}
    summary |= {key: last.get(key) for key in ("seconds", "eval_return", "gap", "bound")}
    summary |= {key: last[key] for key in EVALUATED if key in last}
    summary |= experience.tally() if experience else {}
    summary["train_return"] = (
        statistics.fmean(experience.recent) if experience and experience.recent else None
    )
    summary |= {"verdict": None, "notes": []} | (monitor.summary() if monitor else {})
    if certificate := last.get("design/certificate"):
        summary |= {"certificate": certificate, "notes": [_design_note(training), *summary["notes"]]}
    if training.parts.limits:
        summary["imagined_crossings"] = share = imagined_crossings(training.learner, training.config.seed)
        summary["notes"] += limit_notes(summary, share)
    summary["notes"] += experience.feeder.notes() if experience else []
    summary["notes"] += training.takeover.notes() if training.takeover else []
    return summary


def _design_note(training: Training) -> str:
    pool, last, model = training.config.sampler.pool, training.last, training.learner.model
    listed = not training.experience and isinstance(model, FiniteMDP) and model.n_states <= pool
    return (
        f"The design has {last['lookahead/targets']} pairs for d = {last['design/dimension']}. "
        f"Its certificate, the largest leverage over d, is {last['design/certificate']:.4f} and covers "
        + ("every pair." if listed else f"only a sampled pool of {pool:,} states.")
    )
