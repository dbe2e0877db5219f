import numba
import numpy as np
import pytest

from qgym.base.compiler import compiled, pack
from qgym.engine.layout import Layout, array


class Head(Layout):
    backlogs: np.ndarray = array("servers")
    clock: float
    stage: int
    due: bool


class Whole(Head):
    table: np.ndarray = array("speeds", 2)
    links: np.ndarray = array(..., 3)


def fill(flat, p):
    s = Whole(flat, p)
    s.backlogs[1] = 1.5
    s.clock += 2.5
    s.stage, s.due = 3, True
    s.table[2, 1] = 4.0
    s.links[len(s.links) - 1, 0] = 5.0
    return s.flat[s.stage] + s.due


@pytest.mark.parametrize("function", [fill, compiled(fill)], ids=["python", "compiled"])
@pytest.mark.parametrize("servers", [2, 5])
def test_fields_lie_one_after_another(function, servers):
    p = pack(servers=servers, speeds=np.ones(3))
    flat = Whole.zeros(p, rest=6).flat
    read = function(flat, p)
    backlogs = [0, 1.5] + [0] * (servers - 2)
    assert flat.tolist() == [*backlogs, 2.5, 3, 1, 0, 0, 0, 0, 0, 4, 0, 0, 0, 5, 0, 0]
    assert read == flat[3] + 1
    assert (Whole.offset("table", p), Whole.length(p)) == (servers + 3, servers + 9)


def test_python_views_rows_of_states():
    rows = Head(np.zeros((2, 5)), pack(servers=2))
    rows.backlogs[1], rows.stage = 7, [1, 2]
    assert rows.flat.tolist() == [[0, 0, 0, 1, 0], [7, 7, 0, 2, 0]]


def test_a_field_beyond_the_array_is_caught_where_indices_are_checked():
    read = numba.njit(boundscheck=True)(lambda flat, p: Head(flat, p).clock)
    assert read(np.arange(3.0), pack(servers=2)) == 2
    with pytest.raises(IndexError):
        read(np.arange(2.0), pack(servers=2))


def test_nothing_may_follow_the_rest():
    with pytest.raises(TypeError, match="takes the rest"):

        class More(Whole):
            extra: float
