import gymnasium
import numpy as np
import pytest
from support import assert_theory_matches_simulation
from system_facts import Facts

import qgym

LOPSIDED = {
    "arrival_rate": 0.15,
    "service_rate": 0.7,
    "primary_arrival_rate": 0.05,
    "primary_service_rate": 0.2,
    "urgent_arrival_rate": 0.25,
    "urgent_service_rate": 0.6,
    "false_alarm": 0.2,
    "missed_detection": 0.07,
}
IDEAL = {"false_alarm": 0, "missed_detection": 0}
ALONE = {"primary_arrival_rate": 0, "urgent_arrival_rate": 0}


def radio(**parameters):
    return qgym.make_system("spectrum_sensing", **parameters)


def test_the_papers_measures_at_its_parameters():
    metrics = qgym.evaluate(radio(), "sensing").metrics
    found = [metrics[name] for name in ("collision_rate", "interruption_rate", "mean_sojourn")]
    assert found == pytest.approx([0.0103874, 0.0225824, 3.94254], rel=5e-6)


@pytest.mark.parametrize("parameters", [{}, LOPSIDED, IDEAL, ALONE, {"missed_detection": 1}])
def test_the_papers_chain_agrees_with_the_declaration(parameters):
    system = radio(**parameters)
    row = qgym.evaluate(system, "sensing")
    values, predictions = {"cost": row.cost, **row.metrics}, system.theory()
    assert row.exact
    assert len(predictions) == 4
    for prediction in predictions:
        assert values[prediction.metric] == pytest.approx(prediction.value, rel=1e-6, abs=1e-12)


def test_theory_matches_simulation():
    assert_theory_matches_simulation(radio(**LOPSIDED))


def test_a_free_channel_and_true_readings_make_a_geo_geo_1_queue():
    row = qgym.evaluate(radio(arrival_rate=0.3, **IDEAL, **ALONE), "sensing")
    assert row.metrics["mean_sojourn"] == pytest.approx((1 - 0.3) / (0.5 - 0.3), rel=1e-6)


def test_the_papers_rule_is_stable_on_less_than_the_system_is():
    assert qgym.make_policy("sensing", radio(arrival_rate=0.345357)).stable
    crowded = radio(arrival_rate=0.345359)
    assert not qgym.evaluate(crowded, "sensing").stable
    assert crowded.theory() == []
    assert qgym.evaluate(crowded, "threshold").stable
    with pytest.raises(ValueError, match=r"unstable.*0\.595"):
        radio(arrival_rate=0.6)


@pytest.mark.parametrize("policy", ["sensing", "always", {"name": "threshold", "packets": 2}])
def test_every_packet_is_delivered_or_collides(policy):
    metrics = qgym.evaluate(radio(**LOPSIDED), policy).metrics
    assert metrics["throughput"] + metrics["collision_rate"] == pytest.approx(0.15, rel=1e-6)
    assert metrics["throughput"] == pytest.approx(0.7 * metrics["utilisation"], rel=1e-6)


def test_the_optimum_is_a_bound_unless_the_owner_is_shown():
    hidden, shown = qgym.solve(radio()), qgym.solve(radio(show_owner=True))
    assert (hidden.kind, shown.kind) == ("bound", "exact")
    assert [v.name for v in radio().observed] == ["packets", "reading", "radio"]
    # Collisions are too dear to be worth it, so the bound is the cost of true readings.
    assert hidden.cost == pytest.approx(qgym.evaluate(radio(**IDEAL), "sensing").cost, rel=1e-6)


def test_the_belief_is_the_chance_that_the_channel_is_taken():
    envs = gymnasium.make_vec(
        "qgym/SpectrumSensing-v0", 256, max_episode_steps=-1, show_owner=True, **LOPSIDED
    )
    rule = qgym.make_policy({"name": "belief", "caution": 4}, radio(**LOPSIDED))
    obs, _ = envs.reset(seed=0)
    risks, taken = [], []
    for _ in range(400):
        actions, _ = rule.predict(obs[:, :3])
        risks.append(rule.memories.sum(axis=1))
        taken.append(obs[:, 3] > 0)
        obs, *_ = envs.step(actions)
    risks, taken = np.array(risks), np.array(taken)
    for low, high in [(0, 0.05), (0.05, 0.5), (0.5, 0.85), (0.85, 1)]:
        errors = ((taken - risks) * ((low < risks) & (risks <= high))).sum(axis=0)
        assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(256)


def test_remembering_readings_beats_trusting_the_last_one():
    belief = qgym.evaluate(radio(), "belief")
    assert belief.cost + 2 * belief.half_width < qgym.evaluate(radio(), "sensing").cost


def test_an_empty_radio_can_only_defer():
    _, info = gymnasium.make("qgym/SpectrumSensing-v0").reset(options={"state": {"packets": 0}})
    assert info["action_mask"].tolist() == [True, False]


FACTS = {
    "spectrum_sensing": Facts(
        {"arrival_rate": 0.25, "service_rate": 0.8, "missed_detection": 0.3, "collision_cost": 10},
        "",
        "",
        lambda m: (0.25, m["throughput"] + m["collision_rate"]),
        lambda m: [(m["throughput"], 0.8 * m["utilisation"])],
        shapes=[{"show_owner": True}],
    ),
}
