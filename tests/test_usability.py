"""What a user meets in an editor or a notebook: keywords, configs, and how results print."""

import inspect
import math
import pickle

import gymnasium
import pytest
from omegaconf import OmegaConf

import qgym
from qgym.api.scoring import Scoring

LIGHT = {"name": "routing", "load": 0.3}
RUNNERS = {"evaluate": ["jsq"], "compare": [], "analyze": [], "frontier": []}


@pytest.mark.parametrize("name", RUNNERS)
def test_the_options_of_a_run_are_spelt_out_and_a_misspelt_one_gets_a_hint(name):
    function = getattr(qgym, name)
    defaults = {key: p.default for key, p in inspect.signature(function).parameters.items()}
    # `analyze` and `frontier` rank no rows, and the limits come with the solver's options.
    unused = {"constraints"} | ({"rank_by"} if name in ("analyze", "frontier") else set())
    # `analyze` always simulates, and only qgym itself sets the other three.
    unused |= {"initial_jobs", "paired", "goals"} | ({"method"} if name == "analyze" else set())
    assert {
        k: v for k, v in Scoring().values().items() if k not in unused
    }.items() <= defaults.items()
    with pytest.raises(ValueError, match="unknown parameter 'sede'; did you mean 'seed'"):
        function(LIGHT, *RUNNERS[name], sede=1)


def test_so_does_an_option_of_the_solver():
    with pytest.raises(ValueError, match="did you mean 'tolerance'"):
        qgym.solve(LIGHT, tolerence=1e-3)


def test_a_warning_points_at_the_users_call():
    with pytest.warns(qgym.ShortRunWarning) as caught:
        qgym.compare("routing", ["jsq"], method="simulate", jobs=2000)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("kind", [dict, OmegaConf.create])
def test_a_config_stands_for_a_name(kind):
    sizes = {"name": "gamma", "scv": 0.25}
    config = kind({"name": "dispatch", "speed": [1, 2], "sizes": sizes})
    wanted = qgym.make_system("dispatch", speed=[1, 2], sizes=sizes)
    assert qgym.make_system(config) == qgym.make_system(**config) == wanted
    assert qgym.make_system(config, load=0.4) == wanted.replace(load=0.4)
    assert config["name"] == "dispatch"


def test_environments_take_a_config():
    from qgym.agents import QueueVecEnv

    config = OmegaConf.create({"rho": 0.3, "env": {"name": "routing", "load": "${rho}"}}).env
    made = [
        gymnasium.make("qgym/Routing-v0", **config).unwrapped,
        gymnasium.make_vec("qgym/Routing-v0", 2, **config).unwrapped,
        QueueVecEnv(config),
        QueueVecEnv(**config),
    ]
    assert [env.system for env in made] == [qgym.make_system(LIGHT)] * 4
    with pytest.raises(ValueError, match="config is for 'routing', but the environment is qgym/Di"):
        gymnasium.make("qgym/Dispatch-v0", **config)


def test_a_config_needs_a_name():
    with pytest.raises(ValueError, match="name is missing"):
        qgym.make_system({"load": 0.3})


def test_a_comparison_is_a_list_in_the_given_order_that_shows_ranked():
    rows = qgym.compare(LIGHT, {"<b>": "random", "shortest": "jsq", "best": "optimal"})
    assert isinstance(rows, list)
    assert [row.policy for row in rows] == ["<b>", "shortest", "best"]
    title, header, _, *lines = repr(rows).splitlines()
    assert (title, header.split()[:3]) == ("routing", ["policy", "cost", "rate"])
    assert [line.split()[0] for line in lines] == ["best", "shortest", "<b>"]
    # A random split makes two M/M/1 queues at load 0.3.
    assert lines[-1].split()[1] == f"{2 * 0.3 / 0.7:.6g}"
    page = rows._repr_html_()
    assert page.index("best") < page.index("shortest") < page.index("&lt;b&gt;")
    for row in rows:
        row.controller = None
    assert repr(pickle.loads(pickle.dumps(rows))) == repr(rows)
    rows.clear()
    assert (repr(rows), rows._repr_html_()) == ("[]", None)


def test_a_result_prints_briefly_but_keeps_its_caveats():
    assert len(repr(qgym.solve(LIGHT))) < 100
    unstable = qgym.Result("rr", math.inf, True, None, stable=False, notes=["it grows"])
    assert "cost=inf, exact=True, stable=False, notes=['it grows']" in repr(unstable)
    assert "error='Boom'" in repr(qgym.Result("mine", math.nan, False, None, error="Boom"))
