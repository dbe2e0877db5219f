"""A pool of replicas or agents that is resized as traffic moves.

`store` holds the state, `pool`, `requests` and `sharing` change it, and `step` runs the events.
`model` has the parameters. `rules` and `kubernetes_rules` have the controllers' compiled code,
built on `controller`, and `autoscalers` and `staffing` their options. `markov` and `hindsight` give
the yardstick, and `schema` and `export` the native settings.
"""

from qgym.systems.activation.autoscale.system import Autoscale

__all__ = ["Autoscale"]
