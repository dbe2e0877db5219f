"""PPO with action masks in a single file, in the style of CleanRL.

python examples/cleanrl_ppo.py --env-id qgym/Routing-v0 --steps 1000000
"""

import argparse

import gymnasium
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

import qgym

COPIES, ROLLOUT, EPOCHS, MINIBATCH = 128, 64, 4, 1024
GAMMA, LAMBDA, CLIP, ENTROPY, LEARNING_RATE = 0.99, 0.9, 0.2, 0.01, 3e-3


def network(inputs: int, outputs: int) -> nn.Module:
    hidden = nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


def train(envs: gymnasium.vector.VectorEnv, seed: int, steps: int) -> nn.Module:
    """The actor, which gives a logit for each action."""
    torch.manual_seed(seed)
    size = envs.single_observation_space.shape[0]
    actor, critic = network(size, envs.single_action_space.n), network(size, 1)
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], LEARNING_RATE)

    def policy(obs: torch.Tensor, masks: torch.Tensor) -> Categorical:
        return Categorical(logits=actor(obs).masked_fill(~masks, -1e9))

    def value(obs: torch.Tensor) -> torch.Tensor:
        return critic(obs).squeeze(-1)

    obs, info = envs.reset(seed=seed)
    updates = steps // (COPIES * ROLLOUT)
    for update in range(updates):
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - update / updates)
        rollout = []
        for _ in range(ROLLOUT):
            seen, masks = torch.from_numpy(obs), torch.from_numpy(info["action_mask"])
            with torch.no_grad():
                actions = policy(seen, masks).sample()
            obs, rewards, _, truncated, info = envs.step(actions.numpy())
            # A queue has no final state, so an episode's last observation keeps its value.
            reached = obs.copy()
            if truncated.any():
                reached[truncated] = np.stack(info["final_obs"][truncated])
            # The factor keeps the values of order 1, as the rewards are.
            after = np.float32(rewards * (1 - GAMMA)), reached, truncated
            rollout.append((seen, masks, actions, *map(torch.from_numpy, after)))
        seen, masks, actions, rewards, reached, ends = map(torch.stack, zip(*rollout, strict=True))

        with torch.no_grad():
            old, values = policy(seen, masks).log_prob(actions), value(seen)
            advantages = rewards + GAMMA * value(reached) - values
            for t in reversed(range(ROLLOUT - 1)):
                advantages[t] += GAMMA * LAMBDA * ~ends[t] * advantages[t + 1]
        batch = [x.flatten(0, 1) for x in (seen, masks, actions, old, advantages, values)]

        for _ in range(EPOCHS):
            for rows in torch.randperm(COPIES * ROLLOUT).split(MINIBATCH):
                seen, masks, actions, old, advantages, values = (x[rows] for x in batch)
                now = policy(seen, masks)
                ratio = (now.log_prob(actions) - old).exp()
                weights = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
                gain = torch.min(ratio * weights, ratio.clamp(1 - CLIP, 1 + CLIP) * weights)
                error = (value(seen) - values - advantages) ** 2
                optimiser.zero_grad()
                (error / 2 - gain - ENTROPY * now.entropy()).mean().backward()
                optimiser.step()
    return actor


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
        autoreset_mode="SameStep",
        scale_observations=True,
        scale_rewards=True,
        steady_start=True,
        max_episode_steps=250,  # which keeps the queues short while the policy is poor
    )
    actor = train(envs, args.seed, args.steps)
    # Given the environment, qgym scales the observations as in training. It takes the highest
    # logit among the allowed actions.
    learnt = qgym.declare(actor, stochastic=False)
    rows = qgym.compare(envs, {"optimal": "optimal", "ppo": learnt})
    print(rows)
    return rows


if __name__ == "__main__":
    main()
