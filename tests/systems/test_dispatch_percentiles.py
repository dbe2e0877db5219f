import numpy as np
import pytest

import qgym

SHARES = {"p50_sojourn": 50, "p95_sojourn": 95, "p99_sojourn": 99}


def without_waiting(folder, sizes):
    path = folder / "jobs.csv"
    rows = [f"{100 * i},{size}" for i, size in enumerate(sizes)]
    path.write_text("\n".join(["time,size", *rows]))
    return qgym.evaluate({"name": "dispatch", "trace": {"path": str(path)}}, "lwl").metrics


@pytest.mark.parametrize(
    "sizes", [[8] * 4, [0.1] * 5000, [1] * 60 + [7.3] * 40, [1] * 97 + [50] * 3, [1e-9, 1e-9, 9]]
)
def test_percentiles_of_a_few_values_are_those_values(tmp_path, sizes):
    metrics = without_waiting(tmp_path, sizes)
    for name, share in SHARES.items():
        assert metrics[name] == np.percentile(sizes, share, method="inverted_cdf")


@pytest.mark.parametrize("width", [1e-3, 0.02, 0.05, 1])
def test_percentiles_stay_within_the_values_seen(tmp_path, width):
    sizes = 8 + 8 * width * np.random.default_rng(0).random(300)
    metrics = without_waiting(tmp_path, sizes)
    for name, share in SHARES.items():
        assert sizes.min() <= metrics[name] <= sizes.max()
        assert metrics[name] == pytest.approx(np.percentile(sizes, share), rel=1 / 64)
