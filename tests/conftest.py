import gc
import os
import random
import sys

# Tests run side by side, so each keeps to one thread, and none needs a screen.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling is most of the time, and it makes many objects that the collector need not scan often.
gc.set_threshold(100_000, 20, 100)


def pytest_addoption(parser):
    parser.addoption("--entropy", default="0", help="seeds whatever a test leaves unseeded")


def pytest_runtest_setup(item):
    """Give each test the same random numbers in every run, so that a failure can be repeated."""
    # NumPy reads the number of threads as it loads.
    import numpy as np

    source = random.Random(f"{item.config.getoption('entropy')} {item.nodeid}")
    # Where NumPy gets the seed of a generator that was given none.
    np.random.bit_generator.randbits = source.getrandbits
    random.seed(source.getrandbits(32))
    np.random.seed(source.getrandbits(32))
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(source.getrandbits(32))
