"""All that is known of the formats that earlier releases wrote.

Each file says which format it has, and is read as today's. Resuming rewrites them one at a time, so a folder
whose upgrade was cut short is still whole. Critics keep their meaning, and are never rewritten.

A folder of format 1 (version 0.1) or 2 (version 0.2) loads with the same history, and the same pi_k for every
k. Its `config.yaml` works as `config=`, without the settings that no longer exist. These differ:

- Format 1 lacks the steps that had left replay or came after its last checkpoint, a count of evaluation
  steps, and checksums on its critics. An episode that began before replay's oldest step cannot be retraced.
- Its model is fitted again from its steps, for resuming and for `run.model` and `run.planner`. The tight
  bound starts from the gap at its checkpoint.
- It keeps its `Normalize` wrappers, because its stored steps are normalised. If it names a module, it needs
  trusting once.
- In format 2, normalisers in `env.wrappers` that the run trained without stay out.
"""
