"""Comparisons, run folders and maps under `solver.constraints`."""

import pytest

import qgym
from qgym.api.pairing import ranked
from qgym.api.results import Result

ENV, SOLVER = "sleep_timer", {"constraints": {"mean_sojourn": 10}}
LATE = {"name": "n_policy", "threshold": 20}


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_a_row_that_breaks_a_limit_is_marked_and_has_no_gap(method):
    policies = {"free": qgym.solve(ENV).controller, "optimal": "optimal", "on": "always_on"}
    free, best, on = rows = qgym.compare(ENV, policies, solver=SOLVER, method=method)
    assert free.cost < best.cost < on.cost
    assert (free.gap, free.excess, free.details["broken"]) == (None, None, ["mean_sojourn"])
    assert [note.split(",")[0] for note in free.notes] == ["breaks the limit mean_sojourn <= 10"]
    assert on.gap > 0 and "broken" not in on.details
    text = " ".join(repr(rows).split())
    assert text.index(" on ") < text.index(" free ") < text.index("breaks a limit")
    assert f"binds, at a price of {best.details['prices']['mean_sojourn']:.4g}" in text


def test_the_optimum_keeps_its_own_limits_when_it_is_evaluated_again():
    controller = qgym.solve(ENV, **SOLVER).controller
    again = qgym.compare(ENV, ["optimal", controller], solver=SOLVER)[1]
    assert again.gap == pytest.approx(0, abs=1e-6) and again.notes == []


def test_a_row_whose_interval_covers_the_limit_is_in_doubt():
    row = Result("near", 1.0, False, 0.01, metrics={"mean_sojourn": 10.1})
    row.metric_half_widths = {"mean_sojourn": 0.2}
    for _ in range(2):
        ranked([qgym.solve(ENV, **SOLVER), row])
    assert (row.gap, row.details) == (None, {"in_doubt": ["mean_sojourn"]})
    assert row.notes == ["may break the limit mean_sojourn <= 10, with 10.10 ± 0.20"]


def test_rows_are_marked_without_an_optimum_and_evaluate_marks_none():
    assert qgym.compare(ENV, [LATE], solver=SOLVER)[0].details["broken"] == ["mean_sojourn"]
    alone, plain = qgym.evaluate(ENV, LATE, solver=SOLVER), qgym.evaluate(ENV, LATE)
    assert (alone.cost, alone.notes, alone.details) == (plain.cost, [], plain.details)


def test_a_misspelt_metric_stops_a_comparison_before_it_starts():
    with pytest.raises(ValueError, match="did you mean 'mean_sojourn'"):
        qgym.compare(ENV, ["always_on"], solver={"constraints": {"sojourn": 3}})


def test_the_map_shows_where_the_optimum_randomises():
    figure = qgym.policy_map(ENV, [qgym.solve(ENV, **SOLVER)])
    (dots,) = figure.axes[0].lines
    assert len(dots.get_xdata()) == 1


def test_tuning_keeps_to_the_limits():
    rows = [qgym.evaluate(ENV, {"name": "n_policy", "threshold": n}) for n in range(1, 21)]
    within = [row.cost for row in rows if row.metrics["mean_sojourn"] <= 10]
    assert min(within) > min(row.cost for row in rows)
    (tuned,) = qgym.compare(ENV, [{"name": "n_policy", "threshold": "best"}], solver=SOLVER)
    assert tuned.cost == pytest.approx(min(within)) and tuned.notes == []


def test_the_run_folder_has_the_prices(shell):
    limits = "solver.constraints.mean_sojourn=10 solver.constraints.throughput.min=0.01"
    policies = "policies=[optimal,{name:n_policy,threshold:20}]"
    best, late = shell.json(f"compare env={ENV} {policies} {limits} out=run")["results"]
    price = qgym.solve(ENV, **SOLVER).details["prices"]["mean_sojourn"]
    assert best["details"]["prices"] == pytest.approx({"mean_sojourn": price, "throughput": 0})
    assert late["gap"] is None
    table = qgym.load_results("run")
    assert table["price_mean_sojourn"][0] == pytest.approx(price)
    assert table["binding"][0] == table["broken"][1] == "mean_sojourn"


def test_the_command_line_gives_the_least_achievable_value(shell):
    error = shell.refusal(f"solve env={ENV} solver.constraints={{mean_sojourn:0.01}}")
    least = qgym.evaluate(ENV, "always_on").metrics["mean_sojourn"]
    assert float(error.split()[-1]) == pytest.approx(least, rel=1e-5)
