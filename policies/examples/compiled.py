"""A policy of your own under `numba.njit`, which runs inside the simulation loop."""

import numba

import qgym


@numba.njit
def short_jobs_first(obs):
    """On two servers, short jobs take the shorter backlog and long ones the longer."""
    shorter = 0 if obs[0] <= obs[1] else 1
    backlog, size = obs[shorter], obs[2]
    return 1 - shorter if size > 1.5 and backlog > 0.5 else shorter


if __name__ == "__main__":
    for row in qgym.compare("dispatch", ["lwl", short_jobs_first]):
        print(f"{row.policy:24}{row.cost:10.3f} ± {row.half_width:.3f}")
