import os
import subprocess
import sys

import numba
import pytest

import qgym
from qgym.base.compiler import compiled
from qgym.base.disk_cache import FOLDER
from qgym.engine.simulate import looping

MAIN = """
from helper import factor
from qgym.base.compiler import compiled, pack
from qgym.base.progress import showing_progress

def scaled_by(inner):
    @compiled
    def scale(p):
        return inner() * p.x
    return scale

scale = scaled_by(factor)
with showing_progress():
    print(scale(pack(x=2.0)), sum(scale.stats.cache_hits.values()))
"""
HELPER = "from qgym.base.compiler import compiled\n@compiled\ndef factor():\n    return {}\n"


def test_the_cache_serves_closures_and_notices_edits_and_damage(tmp_path):
    (tmp_path / "main.py").write_text(MAIN)

    def run(factor, cache=tmp_path / "cache"):
        (tmp_path / "helper.py").write_text(HELPER.format(factor))
        variables = {**os.environ, "QGYM_CACHE": str(cache)}
        command = [sys.executable, "-B", tmp_path / "main.py"]
        done = subprocess.run(command, env=variables, text=True, capture_output=True, check=True)
        notices = [word for word in ("Compiling", "QGYM_CACHE") if word in done.stderr]
        return done.stdout.split() + notices

    assert run(3) == ["6.0", "0", "Compiling"]
    assert run(3) == ["6.0", "1"]
    assert run(4) == ["8.0", "0", "Compiling"]
    for entry in (tmp_path / "cache" / FOLDER).iterdir():
        entry.write_bytes(entry.read_bytes()[:-100])
    assert run(4) == ["8.0", "0", "Compiling"]
    assert run(4, cache=tmp_path / "main.py" / "cannot exist")[2:] == ["Compiling", "QGYM_CACHE"]


@pytest.mark.filterwarnings("ignore::qgym.ShortRunWarning")
def test_changing_a_parameter_does_not_recompile():
    for rates, policy in [([3, 1], "jsq"), ([1.5, 2, 7], "fpi")]:
        rule = qgym.make_policy(policy, {"name": "routing", "service_rates": rates})
        qgym.evaluate(rule.system, rule, method="simulate", jobs=1000)
    assert len(looping(rule.system.dynamics, rule.choose).signatures) == 1


def test_a_kernel_keeps_its_arithmetic_under_a_caller_with_fastmath():
    @compiled
    def absorbed(small, large):
        return (small + large) - large

    @compiled
    def strict(small, large):
        return absorbed(small, large)

    numba.njit(lambda small, large: absorbed(small, large), fastmath=True)(1.0, 1e20)
    assert strict(1.0, 1e20) == absorbed.py_func(1.0, 1e20) == 0


INTERRUPTED = """
import signal
import sys

from qgym.base.compiler import compiled

def press(frame, event, argument):
    if frame.f_code.co_name == sys.argv[1]:
        sys.setprofile(None)
        signal.raise_signal(signal.SIGINT)

@compiled
def doubled(x):
    return 2 * x

signal.signal(signal.SIGINT, signal.default_int_handler)
compiled(lambda x: x)(1.0)
sys.setprofile(press)
try:
    doubled(1.0)
except KeyboardInterrupt:
    print("interrupted", doubled(2.0))
"""


def test_ctrl_c_is_not_lost_in_a_call_from_llvm(tmp_path):
    (tmp_path / "main.py").write_text(INTERRUPTED)
    variables = {**os.environ, "QGYM_CACHE": str(tmp_path / "cache")}
    # The first run makes the machine code, and the second reads it from the cache.
    for callback in ("_raw_object_cache_notify", "_raw_object_cache_getbuffer"):
        command = [sys.executable, "-B", tmp_path / "main.py", callback]
        done = subprocess.run(command, env=variables, text=True, capture_output=True, check=True)
        assert (done.stdout, done.stderr) == ("interrupted 4.0\n", "")
