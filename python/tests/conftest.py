import subprocess
import sys
from pathlib import Path

import pytest

DATASETS = Path(__file__).parents[2] / "datasets"


@pytest.fixture(scope="session")
def bag():
    return DATASETS / "sample.bag"


@pytest.fixture(scope="session")
def by_command(bag, tmp_path_factory):
    """The folder of the installed command's run on the sample's first 4 s."""
    out = tmp_path_factory.mktemp("command")
    subprocess.run(
        [Path(sys.executable).with_name("tilio"), "run", bag, "-o", out, "--set", "duration=4"], check=True
    )
    return out


@pytest.fixture(scope="session")
def lasting_files():
    """The files of a run that hold no timings."""
    return lambda out: {
        path.relative_to(out): path.read_bytes()
        for path in out.rglob("*")
        if path.is_file() and path.name != "report.html"
    }
