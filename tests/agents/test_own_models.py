"""Users' Stable-Baselines3 models and torch modules, against what they do in their own loops."""

import copy
import pickle
import random
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)
from support import short_run
from torch import nn

import qgym
from qgym.agents import QueueVecEnv

PARAMETERS = {"service_rates": [1, 1], "load": 0.3}
ENV = {"name": "routing", **PARAMETERS}
SMALL = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}


def single():
    return gymnasium.make("qgym/Routing-v0", **PARAMETERS)


def native():
    return QueueVecEnv("routing", 2, **PARAMETERS)


def inside(wrap):
    return DummyVecEnv([lambda: wrap(single())])


def trained(env, algorithm=PPO, **learning):
    """A few steps of training, and then weights large enough for every input to matter."""
    kind = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    settings = {DQN: {"seed": 0}, QRDQN: {"seed": 0}, TRPO: {"n_steps": 64, "seed": 0}}
    sizes = {"net_arch": [16], **({"lstm_hidden_size": 8} if algorithm is RecurrentPPO else {})}
    model = algorithm(kind, env, policy_kwargs=sizes, **settings.get(algorithm, SMALL))
    model.learn(64, **learning)
    for name, weights in model.policy.named_parameters():
        nn.init.normal_(weights, std=0.1 if "bias" in name else 1.0)
        if weights.ndim == 2 and name.startswith("q"):
            # Sums of rectified units would otherwise favour one action everywhere.
            weights.data -= weights.data.mean(1, keepdim=True) * (weights.shape[1] == 16)
    return model


def assert_acts_as_in_its_environment(policy, model, raw):
    """Run the model in its own environment, and ask the policy at the raw observations."""
    env, state, taken = model.get_env(), None, []
    for layer in layers(env):
        if isinstance(layer, VecNormalize):
            layer.training = False
    obs, starts = env.reset(), np.ones(env.num_envs, bool)
    for _ in range(100):
        actions, state = model.predict(obs, state, starts, deterministic=True)
        assert (policy.predict(raw(env), episode_start=starts)[0] == actions).all()
        taken.append(actions)
        # Random actions reach more states.
        obs, _, starts, _ = env.step(np.array([env.action_space.sample() for _ in starts]))
    assert np.ptp(taken) == 1


def layers(env):
    return [env, *layers(env.venv)] if isinstance(env, VecEnvWrapper) else [env]


def raw(env):
    base = env.unwrapped
    return (base.envs[0].unwrapped if isinstance(base, DummyVecEnv) else base)._batch.obs


class Centred(gymnasium.ObservationWrapper):
    def observation(self, obs):
        return obs - obs.mean() * self.unwrapped.system.load


class Shaped(gymnasium.Wrapper):
    def step(self, action):
        obs, reward, *rest = self.env.step(action)
        return obs, reward / 10, *rest


class Clipped(gymnasium.Wrapper):
    def step(self, action):
        obs, *rest = self.env.step(action)
        return np.minimum(obs, 20), *rest


class Stale(gymnasium.Wrapper):
    """Shows an empty system at every thousandth step."""

    steps = 0

    def step(self, action):
        obs, *rest = self.env.step(action)
        self.steps += 1
        return obs * (self.steps % 1000 > 0), *rest


class Lossy(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        obs, *rest = self.venv.step_wait()
        return obs * (random.random() > 0.002), *rest


class NoisyReward(gymnasium.Wrapper):
    def step(self, action):
        obs, reward, *rest = self.env.step(action)
        return obs, reward + random.random() + self.np_random.normal(), *rest


class Slipping(gymnasium.ActionWrapper):
    def action(self, action):
        return self.np_random.choice([0, 1], p=[0.25, 0.75])


class Flickering(gymnasium.ObservationWrapper):
    def observation(self, obs):
        return obs * (self.np_random.random() > 1e-5)


class Swapped(gymnasium.ActionWrapper):
    def action(self, action):
        return 1 - action


class Doubled(VecEnvWrapper):
    def reset(self):
        return 2 * self.venv.reset()

    def step_wait(self):
        obs, *rest = self.venv.step_wait()
        return 2 * obs, *rest


def short_episodes():
    return QueueVecEnv("routing", 2, max_episode_steps=7, **PARAMETERS)


STACKED = {
    "normalised": lambda: VecNormalize(VecMonitor(native()), clip_obs=1.5),
    "stacked": lambda: VecFrameStack(short_episodes(), 3),
    "normalised, stacked": lambda: VecFrameStack(VecNormalize(short_episodes()), 3),
    "stacked, normalised": lambda: VecNormalize(VecFrameStack(short_episodes(), 3)),
    "stacked by Gymnasium": lambda: inside(lambda env: wrappers.FrameStackObservation(env, 3)),
}
WRAPPED = {
    **STACKED,
    "own wrappers": lambda: VecNormalize(inside(lambda env: Shaped(Centred(env)))),
    "flattened": lambda: inside(
        lambda env: wrappers.FlattenObservation(
            wrappers.FrameStackObservation(Centred(env), 2, padding_type="zero")
        )
    ),
}


@pytest.mark.parametrize("algorithm", [PPO, RecurrentPPO])
@pytest.mark.parametrize("make", WRAPPED.values(), ids=WRAPPED)
def test_a_live_model_acts_as_it_does_in_its_environment(make, algorithm):
    model = trained(make(), algorithm)
    assert_acts_as_in_its_environment(qgym.make_policy(model, ENV), model, raw)


@pytest.mark.parametrize(
    ("kind", "algorithm"),
    [(kind, PPO) for kind in STACKED]
    + [("normalised", algorithm) for algorithm in (RecurrentPPO, MaskablePPO, DQN, QRDQN, TRPO)],
)
def test_an_archive_acts_as_its_model_does(kind, algorithm, tmp_path):
    model = trained(STACKED[kind](), algorithm)
    model.save(tmp_path / "model.zip")
    if normaliser := model.get_vec_normalize_env():
        normaliser.save(tmp_path / "vec_normalize.pkl")
    policy = qgym.make_policy(tmp_path / "model.zip", ENV, trust=True)
    assert not policy.incomplete
    assert_acts_as_in_its_environment(policy, model, raw)


@pytest.fixture(scope="module")
def normalised():
    """A model under VecNormalize, and its cost by a function that normalises for itself."""
    env = VecNormalize(native(), clip_obs=3.0)
    model = PPO("MlpPolicy", env, policy_kwargs={"net_arch": []}, **SMALL).learn(64)
    model.policy.action_net.weight.data = -torch.eye(2)
    env.obs_rms.mean, env.obs_rms.var = mean, variance = np.array([[2.5, 0.1], [4.0, 0.3]])

    @qgym.declare(batched=True)
    def by_hand(obs):
        scaled = np.clip((obs - mean) / np.sqrt(variance + 1e-8), -3, 3)
        return model.predict(scaled, deterministic=True)[0]

    expected = qgym.evaluate(ENV, by_hand)
    assert expected.exact
    return model, pytest.approx(expected.cost)


def test_every_handle_on_a_model_brings_its_normaliser(normalised):
    model, cost = normalised
    env = model.get_env()
    model.policy.train()
    before = pickle.dumps((env.obs_rms, env.ret_rms, env.old_obs, env.training))
    results = [
        qgym.evaluate(ENV, model),
        qgym.evaluate(ENV, model.predict),
        qgym.evaluate(ENV, {"name": model.policy, "vec_normalize": env}),
        qgym.evaluate(env, model),
        qgym.evaluate(env, model.policy),
        qgym.compare(env, ["optimal", "jsq", model])[-1],
    ]
    assert [(r.cost, r.exact, r.notes) for r in results] == [(cost, True, [])] * len(results)
    assert pickle.dumps((env.obs_rms, env.ret_rms, env.old_obs, env.training)) == before
    assert model.policy.training
    with pytest.raises(ValueError, match="VecNormalize is not applied"):
        qgym.compare(env, [model, lambda obs: 0])


def test_a_missing_normaliser_is_said_to_be(normalised, tmp_path):
    model, cost = normalised
    model.save(path := tmp_path / "model.zip")
    for policy in ({"name": path, "trust": True}, PPO.load(path), PPO.load(path, native())):
        result = qgym.evaluate(ENV, policy)
        assert result.cost != cost
        assert not result.exact
        assert "trained under VecNormalize" in result.notes[-1]
    assert not qgym.evaluate(VecNormalize(native()), PPO.load(path)).exact
    assert qgym.evaluate(ENV, {"name": path, "trust": True, "vec_normalize": False}).exact
    for policy in (model.policy, lambda obs: model.predict(obs, deterministic=True)[0]):
        assert "VecNormalize" in qgym.evaluate(ENV, policy).notes[-1]


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_model_that_saw_raw_observations_needs_no_note(algorithm, tmp_path):
    for env in (native(), VecNormalize(native(), norm_obs=False)):
        trained(env, algorithm).save(tmp_path / "model.zip")
        VecNormalize(native()).save(tmp_path / "vecnormalize.pkl")
        policy = qgym.make_policy(tmp_path / "model.zip", ENV, trust=True)
        assert (policy.notes, policy.incomplete) == ([], False)


@pytest.mark.parametrize(
    ("archive", "statistics"),
    [
        ("Routing-v0.zip", "Routing-v0/vecnormalize.pkl"),
        ("rl_model_64_steps.zip", "rl_model_vecnormalize_64_steps.pkl"),
        ("a.zip", "a_vecnormalize.pkl"),
    ],
)
def test_a_normaliser_is_found_beside_its_archive(normalised, archive, statistics, tmp_path):
    model, cost = normalised
    model.save(tmp_path / archive)
    (tmp_path / statistics).parent.mkdir(exist_ok=True)
    model.get_env().save(tmp_path / statistics)
    (tmp_path / "rl_model_vecnormalize_32_steps.pkl").write_text("another checkpoint's")
    result = qgym.evaluate(ENV, {"name": tmp_path / archive, "trust": True})
    assert (result.cost, result.exact) == (cost, True)
    assert statistics in result.notes[0]


def test_a_checkpoint_finds_its_own_normaliser(tmp_path):
    trained(
        VecNormalize(native()), callback=CheckpointCallback(16, tmp_path, save_vecnormalize=True)
    )
    policy = qgym.make_policy(tmp_path / "rl_model_32_steps.zip", ENV, trust=True)
    assert "rl_model_vecnormalize_32_steps.pkl" in policy.notes[0]


def test_a_named_normaliser_needs_trust(normalised, tmp_path):
    model, cost = normalised
    model.get_env().save(path := tmp_path / "elsewhere.bin")
    with pytest.raises(ValueError, match="trust=True"):
        qgym.make_policy(model.policy, ENV, vec_normalize=path)
    assert (
        qgym.evaluate(ENV, {"name": model.policy, "vec_normalize": path, "trust": True}).cost
        == cost
    )
    path.write_bytes(pickle.dumps([1]))
    with pytest.raises(ValueError, match="holds no VecNormalize"):
        qgym.make_policy(model.policy, ENV, vec_normalize=path, trust=True)


def test_an_action_wrapper_is_applied():
    model, obs = trained(inside(Swapped)), np.random.default_rng(0).integers(9, size=(50, 2))
    actions = qgym.make_policy(model, ENV).predict(obs)[0]
    assert (actions == 1 - model.predict(obs, deterministic=True)[0]).all()


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: inside(Clipped), "Clipped"),
        (lambda: inside(wrappers.TimeAwareObservation), "TimeAwareObservation"),
        (lambda: inside(lambda env: wrappers.StickyAction(env, 0.5)), "StickyAction"),
        (lambda: inside(lambda env: wrappers.StickyAction(env, 0.01)), "StickyAction"),
        (lambda: inside(Stale), "Stale"),
        (lambda: Doubled(native()), "Doubled"),
        (lambda: Lossy(native()), "Lossy"),
    ],
)
def test_a_wrapper_that_cannot_be_applied_is_refused_by_name(make, name):
    with pytest.raises(ValueError, match=f"{name}, which qgym cannot apply"):
        qgym.evaluate(ENV, PPO("MlpPolicy", make()))


def test_a_trial_leaves_the_users_random_numbers_alone():
    model = PPO("MlpPolicy", inside(NoisyReward))
    before = random.getstate()
    assert "NoisyReward was left out" in qgym.make_policy(model, ENV).notes[0]
    assert random.getstate() == before


@pytest.mark.filterwarnings("ignore::qgym.ShortRunWarning")
def test_a_wrapper_that_draws_from_its_environment_is_simulated_and_seeded():
    model, run = PPO("MlpPolicy", inside(Slipping), seed=0), {"jobs": 4000, "replications": 8}
    first, again = (qgym.evaluate(ENV, model, **run) for _ in range(2))
    assert (first.cost, first.exact) == (again.cost, False)
    # Two M/M/1 queues. Two half-widths are over four standard errors.
    assert abs(first.cost - 0.15 / 0.85 - 0.45 / 0.55) < 2 * first.half_width
    assert not qgym.evaluate(ENV, trained(inside(Flickering)), jobs=200, replications=2).exact


def test_wrappers_in_a_subprocess_are_refused_by_name():
    def make():
        return gymnasium.wrappers.FlattenObservation(gymnasium.make("qgym:qgym/Routing-v0"))

    env = SubprocVecEnv([make], "spawn")
    try:
        with pytest.raises(ValueError, match="FlattenObservation from inside a SubprocVecEnv"):
            qgym.evaluate(env, PPO("MlpPolicy", env))
    finally:
        env.close()


def test_a_wrapper_with_keywords_is_told_to_be_deterministic():
    model = trained(native())

    class Wrapper:
        def predict(self, obs, **kwargs):
            return model.predict(obs, **kwargs)

    result = qgym.evaluate(ENV, Wrapper())
    assert (result.cost, result.exact) == (qgym.evaluate(ENV, model).cost, True)


def test_a_models_distribution_is_evaluated_exactly():
    model, greedy = PPO("MlpPolicy", native()), DQN("MlpPolicy", native())
    nn.init.zeros_(model.policy.action_net.weight)
    model.policy.action_net.bias.data = torch.tensor([0.25, 0.75]).log()
    nn.init.zeros_(greedy.q_net.q_net[-1].weight)
    greedy.q_net.q_net[-1].bias.data, greedy.exploration_rate = torch.tensor([0.0, 1.0]), 0.5
    for policy in (
        {"name": model, "deterministic": False},
        partial(model.predict, deterministic=False),
        qgym.declare(greedy, stochastic=True),
    ):
        result = qgym.evaluate(ENV, policy)
        # Two M/M/1 queues.
        assert result.cost == pytest.approx(0.15 / 0.85 + 0.45 / 0.55, rel=1e-5)
        assert result.exact


def test_a_recurrent_model_gives_each_replication_its_own_state():
    model = trained(VecFrameStack(native(), 2), RecurrentPPO)
    together, apart = (
        short_run({**ENV, "load": 0.2}, policy, jobs=300, replications=2, warmup=0).cost
        for policy in (model, qgym.declare(model, stateful=True))
    )
    assert together == apart


class Scores(nn.Module):
    """Minus the queue lengths, passed through dropout and then through `finish`."""

    def __init__(self, finish=lambda x: x):
        super().__init__()
        self.layer, self.dropout, self.finish = nn.Linear(2, 2, False), nn.Dropout(), finish
        self.layer.weight.data = -torch.eye(2)

    def forward(self, obs):
        assert not torch.is_grad_enabled()
        return self.finish(self.dropout(self.layer(obs)))


def softmin(obs):
    return np.exp(obs.min() - obs) / np.exp(obs.min() - obs).sum()


MODULES = {
    "logits": (Scores(), "jsq", "logits"),
    "double": (Scores().double(), "jsq", "logits"),
    "actions": (Scores(lambda x: x.argmax(-1)), "jsq", None),
    "one action": (Scores(lambda x: x.argmax().item()), "jsq", None),
    "one-hot": (Scores(lambda x: nn.functional.one_hot(x.argmax(-1), 2)), "jsq", None),
    "value first": (Scores(lambda x: (x.sum(-1, keepdim=True), x)), "jsq", "logits"),
    "declared likeliest": (qgym.declare(Scores(nn.Softmax(-1)), stochastic=False), "jsq", None),
    "declared softmax": (qgym.declare(Scores(), stochastic=True), softmin, "softmax"),
    "softmax": (Scores(nn.Softmax(-1)), softmin, "probabilities"),
    "softmax of a vector": (Scores(nn.Softmax(0)), softmin, "probabilities"),
    "categorical": (
        Scores(lambda x: torch.distributions.Categorical(logits=x)),
        softmin,
        "probabilities",
    ),
}


@pytest.mark.parametrize(("module", "same", "word"), MODULES.values(), ids=MODULES)
def test_a_module_is_read_as_its_note_says(module, same, word):
    result = qgym.evaluate(ENV, module)
    assert result.exact
    assert result.cost == pytest.approx(qgym.evaluate(ENV, same).cost, rel=1e-5)
    assert word in result.notes[0] if word else not result.notes
    assert getattr(module, "thing", module).dropout.training


class Recurrent(nn.Module):
    def __init__(self, batch_first):
        super().__init__()
        self.lstm = nn.LSTM(2, 2, batch_first=batch_first).double()

    def forward(self, obs, hidden=None):
        return self.lstm(obs, hidden)


class KeepsItsState(Recurrent):
    hidden = None

    def forward(self, obs):
        scores, self.hidden = self.lstm(obs, self.hidden)
        return scores


@pytest.mark.parametrize("kind", [Recurrent, KeepsItsState])
@pytest.mark.parametrize("batch_first", [True, False])
def test_a_recurrent_module_has_a_state_for_each_replication(kind, batch_first):
    torch.manual_seed(0)
    module = kind(batch_first)
    for weights in module.parameters():
        nn.init.normal_(weights)
    lstm, memory = copy.deepcopy(module.lstm), {}

    def by_hand(obs):
        with torch.no_grad():
            scores, memory["state"] = lstm(torch.tensor(obs)[None], memory.get("state"))
        return scores.argmax()

    run = partial(short_run, {**ENV, "load": 0.2}, jobs=300, replications=3, warmup=0)
    assert run(module).cost == run(by_hand).cost != run(lambda obs: 0).cost
