"""The SB3 VecEnv, against SB3's own over the Gymnasium environment."""

import gymnasium
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

import qgym
from qgym.agents import QueueVecEnv


@pytest.mark.parametrize("env_id", ["qgym/Routing-v0", "qgym/CrissCross-v0"])
def test_it_steps_as_a_dummy_vec_env_does(env_id):
    ours = QueueVecEnv(env_id, 3, max_episode_steps=7)
    theirs = DummyVecEnv([lambda: gymnasium.make(env_id, max_episode_steps=7)] * 3)
    for env in (ours, theirs):
        env.seed(5)
        env.set_options([{"state": {"jobs_1": 4}}, {}, {}])
    assert np.array_equal(ours.reset(), theirs.reset())
    for step, actions in enumerate(np.random.default_rng(0).integers(2, size=(20, 3)), 1):
        (*mine, infos), (*other, expected) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(mine, other)
        np.testing.assert_equal(infos, expected)
        assert infos[0]["TimeLimit.truncated"] == (step % 7 == 0)
        np.testing.assert_equal(ours.env_method("action_masks"), theirs.env_method("action_masks"))


def test_bad_calls_are_refused():
    env = QueueVecEnv("routing", 2)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.array([0, 0]))
    env.reset()
    for actions in ([0, 2], [0], [0.5, 1]):
        with pytest.raises(ValueError, match="action"):
            env.step(np.array(actions))
    with pytest.raises(ValueError, match="holds a decision"):
        QueueVecEnv(5)


def test_maskable_ppo_finds_the_masks_through_sb3s_wrappers():
    env = VecNormalize(VecMonitor(QueueVecEnv("criss_cross", 4, max_episode_steps=20)))
    masked = []

    def note(scope, _):
        masked.extend(info["masked_action"] for info in scope["infos"])
        return True

    model = MaskablePPO("MlpPolicy", env, n_steps=32, n_epochs=1, seed=0).learn(128, note)
    assert len(masked) == 128
    assert not any(masked)
    assert [episode["l"] for episode in model.ep_info_buffer] == [20] * 4


@pytest.mark.parametrize("algorithm", [PPO, A2C, DQN, MaskablePPO])
def test_an_sb3_archive_loads_only_when_trusted(algorithm, tmp_path):
    model = algorithm("MlpPolicy", QueueVecEnv("routing"), seed=1)
    model.save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="trust=True"):
        qgym.make_policy(tmp_path / "model.zip", "routing")
    policy = qgym.make_policy(tmp_path / "model.zip", "routing", trust=True)
    obs = np.random.default_rng(0).integers(9, size=(50, 2)).astype(float)
    assert (policy.predict(obs)[0] == model.predict(obs, deterministic=True)[0]).all()


def test_masks_come_through_subprocesses():
    from functools import partial

    from sb3_contrib.common.maskable.utils import get_action_masks
    from stable_baselines3.common.vec_env import SubprocVecEnv

    envs = SubprocVecEnv([partial(gymnasium.make, "qgym:qgym/CrissCross-v0")], "spawn")
    try:
        envs.reset()
        seen = set()
        for _ in range(30):
            (info,) = envs.step(get_action_masks(envs).argmax(axis=1))[3]
            assert get_action_masks(envs)[0].tolist() == info["action_mask"].tolist()
            seen.update(info["action_mask"].tolist())
        assert seen == {True, False}
    finally:
        envs.close()
