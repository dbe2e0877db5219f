"""Our models in the PRISM language, for the model checker Storm.

Each is uniformised, with the choice made before the event. That is the form with the fewest
states: one for each length of the queues. What would cross the cut does not happen, as in qgym.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

Events = list[tuple[float, str]]


def _program(queues: int, cut: int, choices: list[tuple[str, Events]]) -> str:
    """Each choice has a guard, and the rates and updates of its events. A job costs 1."""
    total = max(sum(rate for rate, _ in events) for _, events in choices)
    lines = ["mdp", "module queues", *(f"q{i} : [0..{cut}] init 0;" for i in range(queues))]
    for guard, events in choices:
        idle = total - sum(rate for rate, _ in events)
        outcomes = [*events, (idle, "true")] if idle > 1e-12 else events
        updates = " + ".join(f"{float(rate / total)!r} : {update}" for rate, update in outcomes)
        lines.append(f"[] {guard} -> {updates};")
    jobs = " + ".join(f"q{i}" for i in range(queues))
    return "\n".join([*lines, "endmodule", f'rewards "jobs" true : {jobs}; endrewards'])


def _join(i: int, cut: int) -> str:
    return f"(q{i}'=min(q{i}+1,{cut}))"


def _leave(i: int) -> str:
    return f"(q{i}'=max(q{i}-1,0))"


def routing(system: Any, cut: int) -> str:
    servers, arrivals = range(len(system.service_rates)), system.constants.arrival_rate
    departures = [(system.service_rates[i], _leave(i)) for i in servers]
    choices = [(f"q{i}<{cut}", [(arrivals, _join(i, cut)), *departures]) for i in servers]
    full = " & ".join(f"q{i}={cut}" for i in servers)
    return _program(len(servers), cut, [*choices, (full, departures)])


def criss_cross(system: Any, cut: int) -> str:
    first, third = system.service_rates
    always = [(system.arrival_rate, _join(i, cut)) for i in (0, 2)]
    always.append((system.downstream_rate, _leave(1)))
    choices = [
        (f"q0>0 & q1<{cut}", [*always, (first, "(q0'=q0-1) & (q1'=q1+1)")]),
        ("q2>0", [*always, (third, _leave(2))]),
        (f"q2=0 | (q0>0 & q1={cut})", always),
    ]
    return _program(3, cut, choices)


def least_cost(program: str) -> list[float]:
    """Storm's time to build and solve with its defaults (precision 1e-6), the cost, and states."""
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.prism"
        path.write_text(program)
        parsed = stormpy.parse_prism_program(str(path))
    properties = stormpy.parse_properties("Rmin=? [LRA]", parsed)
    began = time.perf_counter()
    model = stormpy.build_model(parsed, properties)
    result = stormpy.model_checking(model, properties[0], only_initial_states=True)
    cost = result.get_value(model.initial_states[0])
    return [time.perf_counter() - began, cost, model.nr_states]
