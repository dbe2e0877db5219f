import pytest

from qgym.workload.traces import TraceFile


@pytest.fixture
def load(tmp_path):
    """Write a log and read it."""

    def write_and_load(content, name="log.csv", sizes=None, **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return TraceFile.create(path=path, **options).load(sizes)

    return write_and_load
