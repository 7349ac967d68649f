import os
from pathlib import Path

# Tests run in several processes, whose BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings
from pyomo.core.staleflag import StaleFlagManager

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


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
