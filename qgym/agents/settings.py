"""Each agent's settings: the defaults here, then configs/agent/tuned, then the user's."""

from typing import Annotated, Any, ClassVar, Literal

from qgym.base.files import shipped
from qgym.base.settings import (
    Count,
    Natural,
    Need,
    NonNegative,
    Positive,
    Probability,
    Settings,
    unknown,
)

Copies = Annotated[int, Need("between 2 and 16,384", lambda n: 2 <= n <= 16_384)]
Round = Annotated[int, Need("between 1,024 and 4,194,304", lambda n: 2**10 <= n <= 2**22)]
Units = Annotated[int, Need("between 0 and 1,024", lambda n: 0 <= n <= 1024)]
Width = Annotated[int, Need("between 1 and 1,024", lambda n: 1 <= n <= 1024)]
Share = Annotated[float, Need("above 0 and at most 1", lambda x: 0 < x <= 1)]


class Training(Settings):
    """What all agents share. docs/agents.md explains every setting."""

    # The learner, by name: most users of this module must not pay for importing torch.
    learner: ClassVar[str]

    steps: Count = 2_000_000
    round_steps: Round = 32_768
    heuristic: Any = "best"
    validations: Count = 5
    validation_jobs: Count = 300_000
    keep: Literal["best", "last"] = "best"
    tensorboard: bool = False

    @property
    def rounds(self) -> int:
        return -(-self.steps // self.round_steps)

    @property
    def warm(self) -> bool:
        """Whether learning starts from the heuristic."""
        return True


class Sampled(Training):
    """The agents that learn from forked copies of the system, with a least-squares critic."""

    warm_start: bool = True
    envs: Copies = 256
    exploration: Probability = 0.08
    units: Units = 64
    contrast: NonNegative | None = None
    horizon: Positive = 300.0
    ridge: Positive = 1e-5
    damping: Share = 0.35
    use_rates: bool = False

    def check(self) -> None:
        if self.round_steps < 8 * self.envs:
            raise ValueError(f"round_steps must be at least 8 * envs = {8 * self.envs}")

    @property
    def warm(self) -> bool:
        return self.warm_start


class AfterstateSettings(Sampled):
    learner: ClassVar[str] = "qgym.agents.afterstate:Afterstate"


class DeepSettings(Sampled):
    steps: Count = 500_000
    shaping: Literal["critic", "potential", "none"] = "critic"
    width: Width = 48
    learning_rate: Positive = 3e-3
    gamma: Probability | None = None

    @property
    def discount(self) -> float:
        """The better the shaping, the less of the future is left for the agent to add up."""
        defaults = {"critic": 0.3, "potential": 0.95, "none": 0.99}
        return defaults[self.shaping] if self.gamma is None else self.gamma


class PpoSettings(DeepSettings):
    learner: ClassVar[str] = "qgym.agents.deep:Ppo"

    entropy: NonNegative = 0.01
    gae_lambda: Probability = 0.9
    epochs: Count = 2
    batch_size: Round = 1024
    clip_range: Positive = 0.3


class A2cSettings(DeepSettings):
    learner: ClassVar[str] = "qgym.agents.deep:A2c"

    entropy: NonNegative = 0.01
    gae_lambda: Probability = 0.9


class DqnSettings(DeepSettings):
    learner: ClassVar[str] = "qgym.agents.deep:Dqn"

    batch_size: Round = 1024
    epsilon: Probability = 0.15


class TabularSettings(Training):
    learner: ClassVar[str] = "qgym.agents.tabular:Tabular"

    steps: Count = 50_000_000
    round_steps: Round = 1_048_576
    box: tuple[Count, ...] = (12,)
    region: tuple[tuple[int, ...], ...] | None = None
    learning_rate: Share = 0.2
    decay: NonNegative = 8.0
    exploration: Probability = 0.25
    forgetting: Share = 1 - 1e-6
    least_visits: Natural = 1000
    improve: bool = True
    smooth: bool = True
    changes: tuple[Any, ...] | None = None


class SearchSettings(Training):
    """None leaves a setting to `choice.py`, which knows the system."""

    learner: ClassVar[str] = "qgym.agents.search.evolution:EvolutionStrategies"

    steps: Count | None = None  # type: ignore[assignment]
    round_steps: Annotated[int, Need("at least 1,024", lambda n: n >= 1024)] | None = None  # type: ignore[assignment]
    validations: Count = 3
    validation_jobs: Count = 1_000_000
    policy: Literal["auto", "index", "pool", "neural", "options"] = "auto"
    tune: Any = None
    warm_start: bool = True
    history: Annotated[int, Need("between 0 and 64", lambda n: 0 <= n <= 64)] | None = None
    rollout: Count | None = None
    spread: Positive = 0.8
    learning_rate: Positive = 2.5
    momentum: Annotated[float, Need("at least 0 and below 1", lambda x: 0 <= x < 1)] = 0.8

    @property
    def warm(self) -> bool:
        """Its policy class has a start of its own, which may be the heuristic."""
        return False


class LspiSettings(Training):
    learner: ClassVar[str] = "qgym.agents.lspi.learner:Lspi"

    steps: Count = 1_000_000
    round_steps: Round = 50_000
    heuristic: Any = None
    keep: Literal["best", "last"] = "last"
    envs: Copies = 250
    exploration: Probability = 0.02
    temperature: Positive = 0.05
    units: Units = 128
    horizon: Annotated[float, Need("at least 1", lambda x: x >= 1)] = 2000.0
    ridge: Positive = 100.0
    damping: Share = 0.5

    @property
    def warm(self) -> bool:
        return self.heuristic is not None


SETTINGS: dict[str, type[Training]] = {
    "afterstate": AfterstateSettings,
    "tabular": TabularSettings,
    "ppo": PpoSettings,
    "a2c": A2cSettings,
    "dqn": DqnSettings,
    "search": SearchSettings,
    "lspi": LspiSettings,
}


def settings_for(agent: Any, env: str | None, given: dict[str, Any]) -> Training:
    """The settings of `agent` on the environment of that name. A given None changes nothing."""
    from omegaconf import OmegaConf

    if not isinstance(agent, str) or agent not in SETTINGS:
        raise unknown("agent", agent, [*SETTINGS, "auto"])
    files = (shipped("configs") / "agent" / "tuned" / f"{name}.yaml" for name in ("common", agent))
    tuned: Any = OmegaConf.to_container(OmegaConf.merge(*map(OmegaConf.load, files)))
    known = SETTINGS[agent]().values()
    for name in given.keys() - known.keys():
        raise unknown(f"setting of '{agent}'", name, known)
    chosen = {name: value for name, value in given.items() if value is not None}
    return SETTINGS[agent].create(**{**tuned.get(env, {}), **chosen})
