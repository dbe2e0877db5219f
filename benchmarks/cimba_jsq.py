"""JSQ in Cimba, whose models are compiled by Numba and run on a C engine.

Cimba's manual and its own benchmark write a server as a process. Scheduled events spare it the
switches between coroutines, and are quicker, so both ways are here. Sizes average 1.
"""

import cimba as cb


class Server(cb.Model):
    arrival_times: cb.Store[float]
    jobs: cb.Output[int]
    done: cb.Output[int]
    total_sojourn: cb.Output[float]

    @cb.on_start
    def empty(self):
        self.jobs, self.done, self.total_sojourn = 0, 0, 0.0


class ProcessServer(Server):
    @cb.process
    def serve(self):
        while True:
            arrived = self.arrival_times.get()
            cb.hold(cb.random.exponential(1.0))
            self.jobs -= 1
            self.done += 1
            self.total_sojourn += cb.now() - arrived


class EventServer(Server):
    @cb.event
    def depart(self):
        self.jobs -= 1
        self.done += 1
        self.total_sojourn += cb.now() - self.arrival_times.get()
        if self.jobs:
            cb.schedule(self.depart, cb.random.exponential(1.0))


class Processes(cb.Model):
    servers: list[ProcessServer]
    gap: cb.Param[float]

    @cb.process
    def arrive(self):
        while True:
            cb.hold(cb.random.exponential(self.gap))
            best, least = 0, self.servers[0].jobs
            for i in range(1, len(self.servers)):
                jobs = self.servers[i].jobs
                if jobs < least:
                    best, least = i, jobs
            server = self.servers[best]
            server.jobs += 1
            server.arrival_times.put(cb.now())


class Events(cb.Model):
    servers: list[EventServer]
    gap: cb.Param[float]
    until: cb.Param[float]

    @cb.on_start
    def begin(self):
        cb.schedule(self.arrive, cb.random.exponential(self.gap))

    @cb.event
    def arrive(self):
        best, least = 0, self.servers[0].jobs
        for i in range(1, len(self.servers)):
            jobs = self.servers[i].jobs
            if jobs < least:
                best, least = i, jobs
        server = self.servers[best]
        server.jobs += 1
        server.arrival_times.put(cb.now())
        if least == 0:
            cb.schedule(server.depart, cb.random.exponential(1.0))
        # The end of the window stops processes, but not events.
        if cb.now() < self.until:
            cb.schedule(self.arrive, cb.random.exponential(self.gap))


STYLES = {"processes": (Processes, ProcessServer), "events": (Events, EventServer)}


def mean_sojourn(style: str, servers: int, load: float, jobs: int, seed: int) -> float:
    """Over one run from empty, as long as `jobs` take to arrive on average."""
    model, server = STYLES[style][0](), STYLES[style][1]
    model.servers, model.gap = [server() for _ in range(servers)], 1 / (load * servers)
    window = cb.Window(duration=jobs * model.gap)
    if style == "events":
        model.until = window.duration
    results = cb.Experiment(model, window=window, seed=seed).run(workers=1, on_failure="raise")
    found = [results[each] for each in model.servers]
    total = sum(each.total_sojourn.values.sum() for each in found)
    return float(total / sum(each.done.values.sum() for each in found))
