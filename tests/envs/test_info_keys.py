"""`reset` and `step` give the same info, which recorders such as Minari's require."""

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

ROUTING = "qgym/Routing-v0"
KEYWORDS = [{}, {"random_parameters": {"load": (0.3, 0.6)}}]


@pytest.mark.parametrize("keywords", KEYWORDS)
def test_reset_and_step_infos_have_equal_keys_and_types(keywords):
    env = gymnasium.make(ROUTING, **keywords)
    reset_info, step_info = env.reset(seed=0)[1], env.step(0)[4]
    assert {k: type(x) for k, x in reset_info.items()} == {k: type(x) for k, x in step_info.items()}
    assert reset_info["cost"] == reset_info["span"] == 0
    assert reset_info.get("parameters") == step_info.get("parameters")


@pytest.mark.parametrize("keywords", KEYWORDS)
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_vector_infos_match_gymnasium_across_episodes(keywords, mode):
    options = {"max_episode_steps": 3, **keywords}
    native = gymnasium.make_vec(ROUTING, 2, autoreset_mode=mode, **options)
    reference = gymnasium.make_vec(ROUTING, 2, "sync", {"autoreset_mode": mode}, **options)
    np.testing.assert_equal(native.reset(seed=0)[1], reference.reset(seed=0)[1])
    for _ in range(8):
        info, expected = (env.step(np.zeros(2, int))[4] for env in (native, reference))
        np.testing.assert_equal(*(list(each.pop("final_obs", [])) for each in (info, expected)))
        np.testing.assert_equal(info, expected)
