import pytest
from random_systems import disagreements


@pytest.mark.parametrize("seed", range(24))
def test_the_solver_evaluation_and_simulation_agree_with_a_linear_programme(seed):
    assert disagreements(seed) == []
