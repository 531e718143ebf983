"""The linear parts of the learner, for loops that a controller already holds close to their set points.

State
    The errors, and the changes of the observations and the actions in a window of up to 48 steps. It holds no
    level, so a steady load leaves no offset. A set point may be a constant.
Model
    Bayesian least squares for each reading's next change (ARIX), on as many lags as Akaike's rule picks from
    the newest 50,000 steps. Set points are no inputs, so their steps excite the loop.
Cost
    The squared errors, and a price on squared moves. `q_values` are in this cost, which equals the reward's
    at the behaviour's usual error.
Value and Q_h
    Lyapunov's equation for pi_k, and h - 1 steps of Riccati's recursion. `h=auto` is the window's length.
Policy
    Its move is linear in the state. pi_0 is least squares on the given steps, which is exact for a PID. A
    mirror step goes 1 - `policy.beta` of the way to the best move.

The price is chosen by playing real upsets back, in six models that the data allows. A law must:

- have less error than pi_0, by 2% and two deviations of those models. `feedback/error_bound` is that bound on
  the ratio;
- earn its travel: at most 1.35 times pi_0's, times the factor by which it lowers the error, and never above
  2.7 times. With `move_penalty`, that penalty counts instead;
- have at most 1.25 times pi_0's error if the gain rises or falls by 40%, if the dead time grows by half a
  step, and in models of the lowest and highest third of the actions. After such a change its travel may pass
  the bound by a tenth at most, so that it does not ring.

Otherwise, or if the moves all follow from the readings and from rounding, the step goes back towards pi_0,
and `policy/pull` rises. Only then does training add noise to the moves: a third of the behaviour's own drift.
"""
