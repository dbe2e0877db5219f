"""A user's own system and policies."""

import os
import time
from pathlib import Path

import qgym

Path("imported").touch()


class Gate(qgym.MarkovSystem):
    """An M/M/1 queue that may turn jobs away, at a price."""

    arrival_rate: float = 0.5
    price: float = 1000.0

    variables = (qgym.Variable("jobs"),)
    events = ("departure", "arrival")
    actions = ("admit", "refuse")

    @staticmethod
    def rates(s, p, out):
        out[0] = s[0] > 0
        out[1] = p.arrival_rate

    @staticmethod
    def fire(s, event, p, tally):
        s[0] -= event == 0
        return event == 1

    @staticmethod
    def act(s, action, p, tally):
        s[0] += action == 0
        tally[0] += p.price * action
        return False

    @staticmethod
    def accrue(s, p, dt, tally):
        tally[0] += dt * s[0]


def admit_below(obs, limit=10**9):
    return int(obs[0] >= limit)


def shortest(obs):
    return int(obs[1] < obs[0])


class Chatty:
    def __init__(self, system):
        print("built")

    def predict(self, obs):
        return (obs[:, 1] < obs[:, 0]).astype(int), None


class Moody:
    """Joins the shortest queue. At the load written in `stall` it hangs, and in `crash` fails."""

    def __init__(self, system):
        self.load = str(system.load)

    def told(self, name):
        return Path(name).exists() and Path(name).read_text() == self.load

    def predict(self, obs):
        Path(f"worked-{self.load}").write_text(f"{os.getpid()} {os.getenv('OMP_NUM_THREADS')}")
        if self.told("crash"):
            raise RuntimeError("out of sorts")
        while self.told("stall"):
            Path("stalled").touch()
            time.sleep(0.05)
        return (obs[:, 1] < obs[:, 0]).astype(int), None


def nonsense(obs):
    return 7
