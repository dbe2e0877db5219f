"""Policies that decide for many replications in one call."""

import numpy as np
import pytest
import torch
from support import short_run
from torch import nn

import qgym

batched = qgym.declare(batched=True)


@batched
def least_work(obs):
    return obs[:, :2].argmin(axis=1)


@pytest.mark.parametrize("replications", [2, 16, 50])
@pytest.mark.parametrize("kind", [np.int64, np.int8, np.uint8, bool, float])
def test_it_meets_the_random_numbers_of_a_compiled_rule(kind, replications):
    policy = batched(lambda obs: least_work(obs).astype(kind))
    ours, theirs = (short_run("dispatch", p, replications=replications) for p in (policy, "lwl"))
    np.testing.assert_allclose(ours.replicates, theirs.replicates, rtol=1e-9)
    assert ours.metrics == pytest.approx(theirs.metrics)


def test_it_may_keep_and_spoil_the_arrays_that_it_is_given():
    seen = []

    @qgym.declare(batched=True, stateful=False)
    def spoiling(obs, mask):
        seen.append(obs)
        actions = least_work(obs)
        obs[:, :2], mask[:] = -1, False
        return actions

    assert short_run("dispatch", spoiling).cost == pytest.approx(short_run("dispatch", "lwl").cost)
    assert len({obs[0, 2] for obs in seen[-100:]}) == 100


def test_many_short_replications_at_high_load_do_not_converge():
    env = {"name": "dispatch", "load": 0.99}
    with pytest.warns(qgym.ShortRunWarning, match="too short"):
        row = qgym.evaluate(env, least_work, replications=128, max_jobs=1_200_000)
    assert not row.converged


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda obs: obs[:, :2].argmin(), r"expected 16 action.*answers for each row"),
        (lambda obs: obs[:, :3], r"2 probabilities: \(16, 3\)"),
        (lambda obs: obs[:, 2], "must be a whole number from 0 to 1"),
        (lambda obs: np.full(len(obs), "a"), "must be a whole number from 0 to 1: 'a'"),
        (lambda obs: np.full(len(obs), 2), "from 0 to 1: 2"),
        (lambda obs: np.where(obs[:, 0] > 5, -3, 0), "from 0 to 1: -3"),
        (lambda obs: None, "expected 16 action"),
    ],
)
def test_a_wrong_shape_or_type_is_named(answer, words):
    with pytest.raises(ValueError, match=words):
        short_run("dispatch", batched(answer))


def test_the_wrong_axis_is_refused_even_where_its_length_fits():
    with pytest.raises(ValueError, match="answers for each row"):
        short_run("dispatch", batched(lambda obs: obs[:, :2].argmin(axis=0)), replications=2)


def test_one_that_mixes_its_rows_gets_them_one_at_a_time():
    mixing = batched(lambda obs: obs[:, 1].mean() < obs[:, 0])
    row = short_run("dispatch", mixing, jobs=4000, replications=4)
    assert "depends on the other rows" in row.notes[0]
    assert row.cost == pytest.approx(short_run("dispatch", "lwl", 4000, replications=4).cost)


def test_a_memory_that_shows_late_is_still_found():
    flags = np.zeros(1)

    @batched
    def late(obs):
        np.maximum(flags, obs.max() > 16, out=flags)
        return least_work(obs)

    assert "memory" in short_run("dispatch", late, jobs=40_000).notes[0]


def test_a_plain_network_acts_as_torch_does_and_follows_its_weights():
    class InTorch(nn.Sequential):
        pass

    torch.manual_seed(0)
    layers = nn.Linear(5, 8), nn.Tanh(), nn.Dropout(), nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 2)
    plain = nn.Sequential(*layers)
    quick, slow = (qgym.make_policy(net, "dispatch") for net in (plain, InTorch(*layers)))
    rows = np.random.default_rng(0).exponential(size=(500, 5))
    with torch.no_grad():
        layers[-1].bias -= plain.eval()(torch.tensor(rows).float()).mean(axis=0)
    first = quick.predict(rows)[0]
    assert 0 < first.mean() < 1
    np.testing.assert_array_equal(first, slow.predict(rows)[0])
    with torch.no_grad():
        layers[-1].weight *= -1
        layers[-1].bias *= -1
    np.testing.assert_array_equal(quick.predict(rows)[0], 1 - first)
    layers[-1].register_forward_hook(lambda module, inputs, output: -output)
    np.testing.assert_array_equal(quick.predict(rows)[0], first)
