import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROGRAM = """
import sys
sys.path.insert(0, sys.argv[1])
import qgym.cli
assert qgym.cli.__file__.startswith(sys.argv[1])
qgym.cli.main(["compare", "env=routing", "out=null", "format=json"])
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The wheel, unpacked."""
    tmp_path = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, ROOT], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    return tmp_path / "site"


def test_the_wheel_holds_one_package_with_its_configs_and_policies(site, tmp_path):
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["qgym"]
    assert (site / "qgym" / "py.typed").exists()
    output = subprocess.check_output([sys.executable, "-c", PROGRAM, site], cwd=tmp_path)
    assert {"optimal", "jsq", "ready"} <= {row["policy"] for row in json.loads(output)["results"]}


@pytest.mark.parametrize("layout", ["clone", "wheel"])
def test_the_shipped_configs_serve_a_hydra_program_of_ones_own(layout, site, tmp_path):
    page = (ROOT / "docs" / "hydra.md").read_text()
    for name, text in re.findall(r"^# (study\.\w+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        (tmp_path / name).write_text(text)
    command = [sys.executable, "study.py", "-m", "env.load=0.5", "policy.name=random,optimal"]
    env = {**os.environ, "PYTHONPATH": str(site if layout == "wheel" else ROOT)}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    costs = dict(re.findall(r"^(random|optimal) (\S+)$", done.stdout, re.MULTILINE))
    # Two M/M/1 queues, each at load 0.5.
    assert float(costs["optimal"]) < float(costs["random"]) == pytest.approx(2, rel=1e-5)
