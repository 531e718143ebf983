"""What a run says of itself when it finishes."""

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
    return summary


def _design_note(training: Training) -> str:
    pool, last, model = training.config.sampler.pool, training.last, training.learner.model
    listed = not training.experience and isinstance(model, FiniteMDP) and model.n_states <= pool
    return (
        f"The design has {last['lookahead/targets']} pairs for d = {last['design/dimension']}. "
        f"Its certificate, the largest leverage over d, is {last['design/certificate']:.4f} and covers "
        + ("every pair." if listed else f"only a sampled pool of {pool:,} states.")
    )
