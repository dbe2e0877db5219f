"""A policy's relative values of post-decision states, by least-squares TD (LSTD).

docs/critic.md has the derivation. A transition leads from the post-decision state x to the next,
x', at cost c over a span t. With features phi, weights w and mean cost g, its TD error is

    delta = c - g t + w . phi(x') - w . phi(x).

Two linear heads share the features. The *value* head w solves sum(phi(x) delta) = 0. The
*advantage* head, on which a policy acts, is a regression on pairs of transitions: two actions
from one observation, played on common random numbers.

    transitions   a round's sample, as inputs, costs, spans and weights
    successors    the next events of a Markov system, for `use_rates`
    features      phi: products of inputs, and hidden units
    hidden_units  the training of new hidden units
    lstd          the linear equations of both heads
    critic        one round, from sampling to solving
"""

from qgym.agents.critic.critic import Critic

__all__ = ["Critic"]
