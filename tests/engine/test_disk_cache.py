import hashlib
import os

import qgym
from qgym.base.disk_cache import FOLDER, prune
from qgym.base.fingerprint import code_of


def put(path, used=None, valid=True):
    path.parent.mkdir(exist_ok=True)
    payload = b"x" * 68
    path.write_bytes((hashlib.sha256(payload).digest() if valid else bytes(32)) + payload)
    if used:
        os.utime(path, (used, used))
    return path


def test_pruning_keeps_the_latest_entries_and_all_that_qgym_did_not_write(tmp_path):
    key, new = "0" * 32, tmp_path / FOLDER
    entries = [put(new / f"step{used}-{key}", used) for used in (4, 3, 2, 1)]
    put(new / f".step-{key}.01234567.tmp", used=1)
    being_written = put(new / f".step-{key}.89abcdef.tmp")
    foreign = [put(new / "notes", 1), put(tmp_path / f"step-{key}")]
    foreign += [put(new / f"mine-{key}", 1, valid=False)]
    prune(tmp_path, most_bytes=250)
    left = {path for path in tmp_path.rglob("*") if path.is_file()}
    assert left == {*entries[:2], being_written, *foreign}


def test_built_in_systems_and_baselines_have_fingerprints():
    for name in ("routing", "dispatch"):
        rule = qgym.make_policy("random", name)
        for kernel in filter(None, [*rule.system.dynamics, rule.choose]):
            assert code_of(kernel).built_in
