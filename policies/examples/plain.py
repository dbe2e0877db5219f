"""A policy of your own in plain Python: any function from an observation to an action."""

import qgym


def spare_the_slow_server(obs):
    """Use the slow server only when the fast one holds well over three times as many jobs."""
    fast, slow = obs
    return 1 if fast > 3 * slow + 1 else 0


if __name__ == "__main__":
    for row in qgym.compare("routing", ["optimal", "sed", spare_the_slow_server]):
        print(f"{row.policy:24}{row.cost:10.5f}{row.gap:8.2%}")
