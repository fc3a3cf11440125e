import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scans, which cannot be redistributed with the project."""
    beside_checkout = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("POLYTOMO_REAL_DATA", beside_checkout))
    if not folder.is_dir():
        pytest.skip("no real data: set POLYTOMO_REAL_DATA")
    return folder
