from pathlib import Path

import numpy as np
import pytest

import qgym
from qgym.api.fit import fit
from qgym.base.streams import seed_streams
from qgym.workload import Arrivals, Lognormal
from qgym.workload.arrivals import next_gap

JOBS = 40_000
BURSTY = {"name": "markov_modulated", "rates": [1, 4], "switching": [[0, 0.01], [0.04, 0]]}


def write_trace(path, arrivals, seed):
    code, rng, phase = Arrivals.parse(arrivals, "arrivals").code(4.0), seed_streams(seed), 0
    gaps = np.empty(JOBS)
    for i in range(JOBS):
        gaps[i], phase = next_gap(code, phase, rng)
    jobs = np.column_stack([gaps.cumsum(), Lognormal(mean=3, scv=2).sample(JOBS, seed)])
    np.savetxt(path, jobs, "%.9f", ",", header="time,size", comments="")
    return path


@pytest.mark.parametrize(
    ("arrivals", "name"),
    [
        ("poisson", "poisson"),
        ({"scv": 0.3}, "renewal"),
        ({"name": "batch", "size": 3, "geometric": True}, "batch"),
        (BURSTY, "markov_modulated"),
    ],
)
def test_the_model_that_made_a_trace_is_recognised(tmp_path, arrivals, name):
    fitted = fit(write_trace(tmp_path / "a.csv", arrivals, 0), servers=3, load=0.5)
    assert (fitted.summary["arrival_model"], fitted.summary["size_model"]) == (name, "lognormal")
    # The fitted arrivals are as bursty, within the noise of a variance over 800 windows.
    again = fit(write_trace(tmp_path / "b.csv", fitted.config["arrivals"], 1))
    dispersion = fitted.summary["count_dispersion"]
    assert again.summary["count_dispersion"] == pytest.approx(dispersion, rel=4 * 2 / 800**0.5)


def test_the_fitted_config_runs_at_the_load_asked_for(tmp_path):
    config = fit(write_trace(tmp_path / "a.csv", "poisson", 0), servers=3, load=0.5).config
    result = qgym.evaluate(config, "rr", jobs=200_000)
    width = 2 * result.metric_half_widths["utilisation_0"]
    assert result.metrics["utilisation_0"] == pytest.approx(0.5, abs=width)


def save(path, times, sizes):
    np.savetxt(path, np.c_[times, sizes], "%.4f", ",", header="time,size", comments="")
    return path


def modulated(rates, step, rng):
    counts = rng.poisson(rates * step)
    return np.sort(step * (np.arange(len(rates)).repeat(counts) + rng.random(counts.sum())))


def test_a_month_of_office_hours_keeps_its_peaks(tmp_path):
    rng, minutes = np.random.default_rng(0), np.arange(30 * 1440)
    hour, day = minutes / 60 % 24, minutes // 1440
    shape = 0.03 + 0.5 * (abs(hour - 13) < 5) + 0.8 * np.exp(-((hour - 12.5) ** 2) / 4.5)
    rates = 0.1 * shape * np.where(day % 7 < 5, 1, 0.2) * rng.lognormal(0, 0.15, 30)[day]
    times = modulated(rates, 60, rng)
    path = save(tmp_path / "a.csv", times, rng.lognormal(1, 1, len(times)))
    fitted = fit(path, servers=4, load=0.4)
    assert (fitted.summary["period"], fitted.usable) == (7 * 86_400, True)
    assert 0.05 < fitted.summary["day_variation"] < 0.25
    replay = {"name": "dispatch", "trace": path, "servers": 4, "speed": fitted.config["speed"]}
    model, real = (qgym.evaluate(env, "lwl").cost for env in (fitted.config, replay))
    assert model == pytest.approx(real, rel=0.25)
    shown = fitted.checks[0]["mean_sojourn"]
    assert (shown["model"], shown["replay"]) == (model, real)
    with pytest.warns(UserWarning, match="Do not use this model"):
        steady = fit(path, servers=4, load=0.4, period="none")
    assert not steady.usable


def test_a_cycle_of_any_length_is_found(tmp_path):
    rng, seconds = np.random.default_rng(0), np.arange(20_000)
    times = modulated(np.where(seconds % 777 < 150, 3.0, 0.3), 1, rng)
    fitted = fit(save(tmp_path / "a.csv", times, rng.exponential(1, len(times))), load=0.5)
    assert fitted.summary["period"] == pytest.approx(777, rel=0.002)
    assert fitted.usable


def test_a_peak_in_the_sizes_is_kept(tmp_path):
    rng = np.random.default_rng(0)
    times = rng.exponential(1, 10_000).cumsum()
    sizes = rng.exponential(1, 10_000) * np.where(abs(times - 4000) < 1000, 2.5, 1)
    fitted = fit(save(tmp_path / "a.csv", times, sizes))
    assert (fitted.summary["pattern"], fitted.usable) == ("shape", True)


def test_two_short_rushes_are_shown_beside_their_replay(shell):
    times = np.r_[0:150:10, 3600:3750:10]
    save("peak.csv", times, [40, 60, 80] * 10)
    shown = shell("fit trace.path=peak.csv out=model.yaml").out
    assert "183.333" in shown
    assert "do not use this model for tails" in shown
    row = shell.json("evaluate env=model.yaml policy=lwl env.speed=1")["results"][0]
    assert row["cost"] == pytest.approx(550 / 3, rel=0.25)
    assert "not both" in shell.refusal("fit trace.path=peak.csv speed=1 load=0.5")
    assert "raise speed" in shell.refusal("fit trace.path=peak.csv speed=0.1")
    assert "period=trace" in shell.refusal("fit trace.path=peak.csv period=86400")


def test_a_failed_fit_and_a_wrong_model_are_named(shell):
    # Ten jobs each second, on the second, are far more regular than any Poisson batches.
    save("ticks.csv", np.arange(5000) // 10, np.ones(5000))
    shown = shell("fit trace.path=ticks.csv out=model.yaml")
    assert "Do not use this model" in shown.out
    assert "the fit of the batches failed" in shown.out
    assert "# Do not use this model" in Path("model.yaml").read_text()
    assert shell.json("fit trace.path=ticks.csv")["usable"] is False
