"""Wait for late news of completions, or dispatch blindly?

Litvak and Yechiali, "Routing in Queues with Delayed Information". Poisson arrivals meet identical
exponential servers. `load` leaves the delay out (the paper's rho_0), and `delay` is the mean delay
in mean service times (its xi). A queue is the mean number of jobs that wait, over all servers.
"""

import math
from typing import Any, Literal

import numpy as np

from qgym.base.limits import TooLargeError
from qgym.base.settings import Load, NonNegative, Servers, checked
from qgym.solvers.qbd import solve_qbd

__all__ = ["capacity", "no_wait_queue", "threshold", "wait_queue"]

Method = Literal["exact", "two_moment", "nozaki_ross"]
# The exact answer keeps a matrix of up to this order for each of as many levels.
_MOST_EXACT_SERVERS = 200


def capacity(delay: float, window: int = 1) -> float:
    """The load that is too high if a server may have only `window` unconfirmed jobs.

    Wait has a window of 1. The jobs and their news form a closed network, so the server idles
    with Erlang's loss probability, whatever the distribution of the delay.

    Args:
        delay: The mean delay of the news that a job is done, in mean service times.
        window: The most jobs that a server may have unconfirmed.

    Returns:
        The least load at which the queue is unstable.

    Examples:
        >>> from qgym.theory import delayed_info
        >>> delayed_info.capacity(delay=1)
        0.5
    """
    delay = checked(delay, NonNegative, "delay")
    return 1 - _erlang_loss(checked(window, Servers, "window"), delay)


def no_wait_queue(servers: int, load: float) -> float:
    """The queue under round-robin, which feeds each server an Erlang stream.

    Args:
        servers: The number of servers.
        load: The load of each server, leaving the delay out.

    Returns:
        The mean number of jobs that wait, over all servers.

    Examples:
        >>> from qgym.theory import delayed_info
        >>> round(delayed_info.no_wait_queue(servers=1, load=0.5), 6)  # M/M/1
        0.5
    """
    from scipy.optimize import brentq

    servers, load = checked(servers, Servers, "servers"), checked(load, Load, "load")

    def log_transform(s: float) -> float:
        return -servers * math.log1p(s / (servers * load))

    # The G/M/1 root is sought as 1 - root, with the trivial solution divided out.
    rest = brentq(lambda s: 1 + math.expm1(log_transform(s)) / s, 1e-18, 1, xtol=1e-300)
    return servers * load * math.exp(log_transform(rest)) / rest


def wait_queue(
    servers: int, load: float, delay: float, delay_scv: float = 1.0, method: Method = "exact"
) -> float:
    """The queue when a job goes only to a server that is known to be free; infinite if unstable.

    That is M/G/c with the delay as a part of the service. "exact" needs exponential delays, one
    server, or no delay. "two_moment" interpolates between M/M/c and Cosmetatos's M/D/c.

    Args:
        servers: The number of servers.
        load: The load of each server, leaving the delay out.
        delay: The mean delay of the news that a job is done, in mean service times.
        delay_scv: The delay's squared coefficient of variation; 1 is exponential.
        method: "exact", or the approximation "two_moment" or "nozaki_ross".

    Returns:
        The mean number of jobs that wait.

    Examples:
        >>> from qgym.theory import delayed_info
        >>> round(delayed_info.wait_queue(servers=2, load=0.5, delay=0), 4)  # M/M/2
        0.3333
    """
    servers, load = checked(servers, Servers, "servers"), checked(load, Load, "load")
    delay = checked(delay, NonNegative, "delay")
    delay_scv = checked(delay_scv, NonNegative, "delay_scv")
    method = checked(method, Method, "method")
    occupied = load * (1 + delay)
    if occupied >= 1 - 1e-10:
        return math.inf
    if method == "exact" and servers > 1 and delay > 0:
        if delay_scv != 1:
            raise ValueError("method 'exact' needs exponential delays; use 'two_moment'")
        return _exact_wait_queue(servers, load, delay)
    loss = _erlang_loss(servers, servers * occupied)
    exponential = loss / (1 - occupied * (1 - loss)) * occupied / (1 - occupied)
    scv = (1 + delay_scv * delay**2) / (1 + delay) ** 2
    if method != "two_moment":
        return exponential * (1 + scv) / 2
    spread = (servers - 1) * (math.sqrt(4 + 5 * servers) - 2) / (16 * servers)
    ratio = scv + (1 - scv) * (1 + spread * (1 - occupied) / occupied) / 2
    if ratio <= 0:
        raise ValueError("method 'two_moment' fails for delays this variable; use 'nozaki_ross'")
    return exponential * ratio


def threshold(servers: int, load: float, delay_scv: float = 1.0, method: Method = "exact") -> float:
    """The delay below which Wait has a shorter queue than No-Wait.

    Args:
        servers: The number of servers.
        load: The load of each server, leaving the delay out.
        delay_scv: The delay's squared coefficient of variation; 1 is exponential.
        method: "exact", or the approximation "two_moment" or "nozaki_ross".

    Returns:
        The mean delay, in mean service times, at which the two queues are equal.

    Examples:
        >>> from qgym.theory import delayed_info
        >>> delay = delayed_info.threshold(servers=2, load=0.5)
        >>> round(delayed_info.wait_queue(2, 0.5, delay) / delayed_info.no_wait_queue(2, 0.5), 6)
        1.0
    """
    from scipy.optimize import brentq

    servers, load = checked(servers, Servers, "servers"), checked(load, Load, "load")
    blind = no_wait_queue(servers, load)

    def excess(delay: float) -> float:
        return 1 - 2 * blind / (blind + wait_queue(servers, load, delay, delay_scv, method))

    if not blind > 0:
        raise ValueError(f"at load {load:g} the queues are too short to compare")
    if excess(0.0) >= 0 or servers == 1:
        return 0.0
    return brentq(excess, 0, (1 - load) / load, xtol=1e-14, rtol=1e-11)


def _erlang_loss(servers: int, offered: float) -> float:
    loss = 1.0
    for n in range(1, servers + 1):
        loss = offered * loss / (n + offered * loss)
    return loss


def _exact_wait_queue(servers: int, load: float, delay: float) -> float:
    if servers > _MOST_EXACT_SERVERS:
        raise TooLargeError(f"method 'exact' takes up to {_MOST_EXACT_SERVERS} servers")

    def blocks(level: int) -> tuple[Any, Any, Any]:
        # The level counts the jobs that are not yet confirmed, and the phase the finished ones.
        below, here, above = (min(level + step, servers) + 1 for step in (-1, 0, 1))
        finished = np.arange(here)[:, None]
        down = finished / delay * np.eye(here, below, -1)
        local = (here - 1 - finished) * np.eye(here, k=1)
        return down, local, servers * load * np.eye(here, above)

    return solve_qbd(blocks, servers + 1).mean(lambda level: max(level - servers, 0))
