import json
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pytest

from qgym.cli import main

SAMPLES = Path(__file__).parent / "samples"


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


class Shell:
    """The `qgym` command, in an empty folder that holds `mine.py`."""

    def __init__(self, capture):
        self._capture = capture
        self.processes = []

    def __call__(self, line):
        self._capture.readouterr()
        code = main(shlex.split(line))
        return Outcome(code, *self._capture.readouterr())

    def json(self, line):
        outcome = self(f"{line} format=json")
        assert outcome.code == 0, outcome.err
        return json.loads(outcome.out, parse_constant=pytest.fail)

    def refusal(self, line):
        """The one line with which bad input is refused."""
        code, out, err = self(line)
        assert (code, out) == (2, ""), err
        assert len(err.splitlines()) == 1 and err.startswith("qgym: error: "), err
        return err

    def start(self, line, **options):
        command = [sys.executable, "-m", "qgym", *shlex.split(line)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.processes.append(subprocess.Popen(command, **pipes, **options))
        return self.processes[-1]

    def finish(self, line, **options):
        process = self.start(line, **options)
        out, err = process.communicate(timeout=600)
        return Outcome(process.returncode, out, err)

    def wait_for(self, path):
        """Until the last process has made a file."""
        while not Path(path).exists():
            assert self.processes[-1].poll() is None, self.processes[-1].communicate()
            time.sleep(0.05)


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("QGYM_DEBUG", raising=False)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(SAMPLES / "mine.py", tmp_path)
    made = Shell(capsys)
    yield made
    for process in made.processes:
        with process:
            process.kill()
