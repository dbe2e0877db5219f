"""PPO from TorchRL's parts, on qgym's vector environment. It needs `pip install torchrl`.

    python examples/torchrl_ppo.py --env-id qgym/Routing-v0 --steps 1000000

For a single environment, `GymEnv("qgym/Routing-v0", scale_observations=True)` is enough.
"""

import argparse

import gymnasium
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import GymWrapper, RewardScaling
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import qgym

COPIES, ROLLOUT, EPOCHS, MINIBATCH = 128, 64, 4, 1024
GAMMA, LAMBDA, LEARNING_RATE = 0.99, 0.9, 3e-3


def train(envs: gymnasium.vector.VectorEnv, seed: int, steps: int) -> torch.nn.Module:
    """The actor's network, which gives a logit for each action."""
    torch.manual_seed(seed)
    env = GymWrapper(envs, categorical_action_encoding=True)
    # The factor keeps the values of order 1, as the rewards are.
    env.append_transform(RewardScaling(0, 1 - GAMMA))
    env.set_seed(seed)
    size = envs.single_observation_space.shape[0]
    logits = MLP(size, int(envs.single_action_space.n), num_cells=[64, 64])
    actor = ProbabilisticActor(
        TensorDictModule(logits, ["observation"], ["logits"]),
        in_keys=["logits"],
        distribution_class=torch.distributions.Categorical,
        default_interaction_type="random",
        return_log_prob=True,
    )
    critic = ValueOperator(MLP(size, 1, num_cells=[64, 64]))
    advantage = GAE(gamma=GAMMA, lmbda=LAMBDA, value_network=critic)
    loss = ClipPPOLoss(actor, critic, normalize_advantage=True)
    optimiser = torch.optim.Adam(loss.parameters(), LEARNING_RATE)

    state, updates = env.reset(), steps // (COPIES * ROLLOUT)
    for update in range(updates):
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - update / updates)
        rollout = []
        with torch.no_grad():
            for _ in range(ROLLOUT):
                transition, state = env.step_and_maybe_reset(actor(state))
                rollout.append(transition)
            batch = advantage(torch.stack(rollout, 1)).reshape(-1)
        for _ in range(EPOCHS):
            for rows in torch.randperm(len(batch)).split(MINIBATCH):
                terms = loss(batch[rows])
                optimiser.zero_grad()
                (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
                optimiser.step()
    return logits


def main(arguments: list[str] | None = None) -> list[qgym.Result]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env-id", default="qgym/Routing-v0")
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(arguments)
    torch.set_num_threads(1)
    envs = gymnasium.make_vec(
        args.env_id,
        COPIES,
        autoreset_mode="SameStep",  # the mode that TorchRL expects
        scale_observations=True,
        scale_rewards=True,
        steady_start=True,
        max_episode_steps=250,  # which keeps the queues short while the policy is poor
    )
    logits = train(envs, args.seed, args.steps)

    class Greedy:
        """Without a mask, a masked action counts as the first allowed one, as in training."""

        @torch.no_grad()
        def predict(self, obs):
            return logits(torch.as_tensor(obs)).argmax(-1)

    # Given the environment, qgym scales the observations as in training.
    rows = qgym.compare(envs, {"optimal": "optimal", "ppo": Greedy()})
    print(rows)
    return rows


if __name__ == "__main__":
    main()
