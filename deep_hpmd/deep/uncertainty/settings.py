"""The settings of pessimism and of exploration."""

from dataclasses import dataclass

from deep_hpmd.declare import setting


@dataclass(frozen=True)
class UncertaintySettings:
    curiosity: float = setting(1.0, "How much exploration seeks what the model does not know.", ge=0)
    caution: float = setting(1.0, "How much the returned policy avoids what the model does not know.", ge=0)


@dataclass(frozen=True)
class PessimismSettings:
    power: int = 4  # of the uncertainty. It spares small steps beyond the data, which a policy learns from.
    quantile: float = 0.03  # of values, which the unknown is worth. The least would feed on itself.
    survival_risk: float = 0.1  # times the uncertainty: the chance of an end, where only survival pays
    halved_at: int = 1000  # real steps. Without fading, a policy would never go where it could learn.
    full_at: float = 0.2  # the model's root error on new steps, below which caution falls in proportion
    distrust: float = 1.2  # times the model's error: the chance of the unknown at a usual step of logs
    most_distrust: float = 0.08
    states: int = 256  # whose values are looked at
    known: float = 0.1  # the mean uncertainty below which the model knows what a policy does
    weak_prior: float = 1e-3  # the power of pi_0 in the policy then
    strong_prior: float = 10.0  # and where the rewards are flat


@dataclass(frozen=True)
class ExplorationSettings:
    power: int = 2  # of the uncertainty
    bonus_scale: float = 30.0  # the reward at each step of the unknown, in spreads of the rewards seen
    flat_reward_threshold: float = 0.5  # spreads of the reward, under which a gain is not worth going after
    recent: int = 500  # steps whose rewards count
    recent_share: float = 0.25  # or this share of all
    low_state_quantile: float = 0.05
    states: int = 128  # that are probed for that
    actions: int = 16
    # The explorer's own mirror step and search.
    eta: float = 2.0
    beta: float = 0.8
    window: int = 14
    width: int = 1
    plans: int = 3
