import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "agg")
if not os.environ.get("XDG_CACHE_HOME"):  # Compiled kernels stay out of the user's own folder.
    os.environ.setdefault("KALMANAC_CACHE", str(Path(__file__).parents[1] / ".pytest_cache"))

# Seeded, so that a failure repeats; no deadline, because a first call compiles.
settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("KALMANAC_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("KALMANAC_DATA does not name the folder of real recordings")
    return Path(folder)
