import functools
import os
from collections import Counter
from pathlib import Path

# Tests run in several processes, whose BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import slicing
from hypothesis import HealthCheck, settings
from pyomo.core.staleflag import StaleFlagManager

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the long tests, and all cases of sliced ones")
    parser.addoption(
        "--slice", type=int, help="which cases of the sliced tests run; from the commit by default"
    )


def pytest_configure(config):
    settings.register_profile(
        "seeded",
        derandomize=True,
        deadline=None,
        database=None,
        max_examples=40 if config.getoption("long") else 10,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("seeded")


@functools.cache
def slice_number(config):
    if config.getoption("slice") is not None:
        return config.getoption("slice")
    return slicing.number_of_commit(Path(__file__).parent)


def pytest_terminal_summary(terminalreporter, config):
    if not config.getoption("long"):
        number = slice_number(config)
        terminalreporter.write_line(f"This was slice {number} of the tests. Repeat it with --slice {number}.")


def pytest_collection_modifyitems(config, items):
    are_named_one_by_one = all("::" in argument for argument in config.args)
    if config.getoption("long") or are_named_one_by_one:
        return
    counts = Counter(item.function for item in items)
    positions = Counter()
    kept = []
    left_out = []
    for item in items:
        sliced = item.get_closest_marker("sliced")
        step = 1 if sliced is None else sliced.args[0]
        is_in_slice = slicing.is_in_slice(
            slice_number(config), positions[item.function], counts[item.function], step
        )
        positions[item.function] += 1
        if is_in_slice and not item.get_closest_marker("long"):
            kept.append(item)
        else:
            left_out.append(item)
    items[:] = kept
    config.hook.pytest_deselected(items=left_out)


@pytest.fixture(autouse=True)
def no_pending_staleness():
    """After `load_from`, Pyomo marks the Vars of all models stale at the next change of a value.

    That state is global to the process, so it must not pass from one test to the next.
    """
    StaleFlagManager.mark_all_as_stale()


@pytest.fixture
def shared_data():
    if not SHARED.is_dir():
        pytest.skip("the public instances in ../shared/data are absent")
    return SHARED


@pytest.fixture
def optional():
    """Imports an optional solver. It must be there when REQUIRE_OPTIONAL_SOLVERS is set, as in CI."""

    def load(package):
        if os.environ.get("REQUIRE_OPTIONAL_SOLVERS"):
            return __import__(package)
        return pytest.importorskip(package)

    return load


@pytest.fixture(scope="session")
def sp500():
    """Daily returns of 20 S&P 500 stocks, as shipped with skfolio."""
    datasets = pytest.importorskip("skfolio.datasets")
    return datasets.load_sp500_dataset().pct_change().dropna()
