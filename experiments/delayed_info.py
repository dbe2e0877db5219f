"""Litvak and Yechiali's thresholds between Wait and No-Wait, and what a better controller saves."""

import numpy as np
from _common import Study
from matplotlib import pyplot

import qgym
from qgym.theory.delayed_info import no_wait_queue, threshold, wait_queue

SERVERS = [1, 2, 3, 5, 10]
# For each load, as printed: M/M/c, cyclic, and the approximate and explicit thresholds of Table 1.
TABLE_1 = {
    0.2: [
        [0.05, 0.0167, 0.0062, 0.00096, 0.00001],
        [0.05, 0.0414, 0.0376, 0.0353, 0.0376],
        [0, 0.4263, 0.6781, 1.0332, 1.5723],
        [0, 0.4303, 0.6806, "", ""],
    ],
    0.5: [
        [0.5, 0.3333, 0.2368, 0.1304, 0.0361],
        [0.5, 0.6180, 0.7406, 0.9905, 1.6232],
        [0, 0.2190, 0.3373, 0.4769, 0.6411],
        [0, 0.2193, 0.3371, "", ""],
    ],
    0.8: [
        [3.2, 2.8444, 2.5888, 2.2170, 1.6367],
        [3.2, 4.5564, 5.9026, 8.6090, 15.3782],
        [0, 0.0744, 0.1128, 0.1534, 0.1934],
        [0, 0.0744, 0.1128, "", ""],
    ],
    0.9: [
        [8.1, 7.6737, 7.3535, 6.8624, 6.0186],
        [8.1, 11.8589, 15.6188, 23.1394, 41.9425],
        [0, 0.0352, 0.0531, 0.0715, 0.0888],
        [0, 0.0352, 0.0531, "", ""],
    ],
}
TABLE_2 = {
    0.2: [0, 0.4532, 0.7199, 1.0877, 1.6341],
    0.5: [0, 0.2256, 0.3487, 0.4924, 0.6581],
    0.8: [0, 0.0747, 0.1134, 0.1541, 0.1942],
    0.9: [0, 0.0353, 0.0532, 0.0716, 0.0889],
}
TUNED = {"name": "threshold", "window": "best", "backlog": "best"}

study = Study(__file__, __doc__)
jobs = 30_000 if study.quick else 10_000_000

rows = []
for load, printed in TABLE_1.items():
    for c, *theirs in zip(SERVERS, *printed, strict=True):
        queues = wait_queue(c, load, 0), no_wait_queue(c, load)
        ours = *queues, threshold(c, load, method="two_moment"), threshold(c, load)
        rows.append([load, c, *(x for pair in zip(ours, theirs, strict=True) for x in pair)])
names = ["M/M/c", "cyclic", "approximate", "exact"]
study.table("table_1", ["load", "c", *(x for name in names for x in (name, "printed"))], rows)

# No exact answer exists for fixed delays, so simulation checks that the queues do meet there.
rows = []
for load, printed in TABLE_2.items():
    for c, theirs in zip(SERVERS, printed, strict=True):
        delay = threshold(c, load, 0, "two_moment")
        env = {"name": "delayed_info", "servers": c, "load": load, "delay": delay, "delay_scv": 0}
        wait = qgym.evaluate(env, "wait", jobs=jobs)
        rows.append([load, c, delay, theirs, no_wait_queue(c, load), wait.cost, wait.half_width])
header = ["load", "c", "threshold", "printed", "No-Wait queue", "Wait queue there", "95% +-"]
study.table("table_2", header, rows)

rows = []
for delay in [0.2] if study.quick else [0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0]:
    env = {"name": "delayed_info", "delay": delay}
    bound, improved = (row.cost for row in qgym.compare(env, ["optimal", "improved"]))
    tuned = qgym.evaluate(env, TUNED, jobs=jobs)
    paper, best = (wait_queue(2, 0.5, delay), no_wait_queue(2, 0.5)), min(improved, tuned.cost)
    savings = 100 * (1 - best / min(paper)), 100 * (1 - bound / best)
    rows.append([delay, *paper, tuned.cost, improved, bound, tuned.half_width, *savings])
names = ["wait", "no_wait", "threshold", "improved", "lower bound"]
more = ["threshold's 95% +-", "% saved on the paper", "% more the optimum can save"]
study.table("two_servers_at_load_0.5", ["delay", *names, *more], rows)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4))
servers = range(1, 4 if study.quick else 21)
for load, printed in TABLE_1.items():
    (line,) = left.plot(servers, [threshold(c, load) for c in servers], label=f"load {load}")
    left.plot(SERVERS, printed[2], "o", color=line.get_color())
left.set(xlabel="servers", ylabel="threshold delay / mean service", xticks=[1, 5, 10, 15, 20])
left.set_title("Exact thresholds; dots are the printed approximations")
delays, *curves = np.array(rows).T
for name, curve in zip(names, curves, strict=False):
    right.plot(delays, curve, ".-", label=name)
right.set(xlabel="mean delay", ylabel="mean waiting jobs", ylim=(0.3, 0.8))
right.set_title("Two servers at load 0.5")
left.legend()
right.legend(loc="upper right")
study.figure("thresholds", figure)
