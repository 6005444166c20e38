import csv
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tilio.batch import tables

BATCH = [sys.executable, "-m", "tilio.batch"]


def rows(out):
    with (out / "batch.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def kill_a_writer(out, batch):
    """Kills one process that has a trajectory under `out` open."""
    while batch.poll() is None:
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                for target in map(Path.readlink, (process / "fd").iterdir()):
                    if target.name == "trajectory.tum" and out in target.parents:
                        os.kill(int(process.name), signal.SIGKILL)
                        return
        time.sleep(0.01)
    pytest.fail("the batch ended before a worker could be killed")


@pytest.fixture
def survives_a_dead_worker(bag, by_command, lasting_files, tmp_path):
    def check(*options):
        out = tmp_path / "out"
        batch = subprocess.Popen([*BATCH, bag, "-o", out, "--grid", "duration=4,5,6", *options])
        kill_a_writer(out, batch)
        assert batch.wait(300) == 0
        assert [(row["verdict"], row["scans"]) for row in rows(out)] == [
            ("good", "40"),
            ("good", "50"),
            ("good", "60"),
        ]
        assert lasting_files(out / rows(out)[0]["folder"]) == lasting_files(by_command)

    return check


def test_a_bad_input_costs_only_its_own_runs_and_a_second_start_does_only_those(bag, tmp_path):
    broken, out = "=<b>broken.bag", tmp_path / "out"
    (tmp_path / broken).write_text("not a bag")
    (tmp_path / "short.yaml").write_text("duration: 2")
    grid = "lidar_in_imu.translation=[0.05,-0.02,0.1],[0,0,0.1]"
    command = [*BATCH, bag, broken, "-o", out, "-c", "short.yaml", "--grid", grid, "--no-occupancy"]
    assert subprocess.run(command, cwd=tmp_path).returncode == 1
    assert [(row["input"], row["verdict"]) for row in rows(out)] == [(str(bag), "good")] * 2 + [
        ("'" + broken, "failed")
    ] * 2
    page = (out / "index.html").read_text()
    assert (
        "<b>" not in page
        and "=&lt;b&gt;broken.bag" in page
        and f"{rows(out)[0]['folder']}/report.html" in page
    )

    finished = out / rows(out)[0]["folder"] / "summary.json"
    written = finished.stat().st_mtime_ns
    (tmp_path / broken).write_bytes(bag.read_bytes())
    assert subprocess.run(command, cwd=tmp_path).returncode == 0
    assert [row["verdict"] for row in rows(out)] == ["good"] * 4 and finished.stat().st_mtime_ns == written


def test_a_bad_setting_is_refused_before_any_run(bag, tmp_path):
    done = subprocess.run(
        [*BATCH, bag, "-o", tmp_path / "out", "--grid", "tile_size=5,-1"], capture_output=True, text=True
    )
    assert done.returncode == 1 and "tile_size" in done.stderr and not (tmp_path / "out").exists()


def test_a_local_worker_that_dies_is_replaced(survives_a_dead_worker):
    survives_a_dead_worker()


@pytest.mark.skipif(
    [name for _, name in socket.if_nameindex()] != ["lo"] or "TILIO_ISOLATED" not in os.environ,
    reason="run it with .ci/isolated",
)
def test_a_ray_worker_that_dies_is_replaced_on_a_cluster_of_two_nodes(survives_a_dead_worker, monkeypatch):
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RAY_AUTH_MODE", "token")
    monkeypatch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(32))
    # Given 127.0.0.1, Ray would look for the machine's outer address instead.
    start = [Path(sys.executable).with_name("ray"), "start", "--node-ip-address=127.0.0.2", "--num-cpus=1"]
    start += ["--object-store-memory=100000000", "--disable-usage-stats", "--block"]
    nodes = []
    try:
        for role in (["--head", "--port=6379", "--include-dashboard=false"], ["--address=127.0.0.2:6379"]):
            nodes.append(
                subprocess.Popen(
                    [*start, *role],
                    stdout=subprocess.PIPE,
                    text=True,
                    env=os.environ | {"PYTHONUNBUFFERED": "1"},
                )
            )
            assert any("Ray runtime started" in line for line in nodes[-1].stdout)
        survives_a_dead_worker("--ray", "127.0.0.2:6379")
    finally:
        for node in reversed(nodes):
            node.terminate()
            node.wait(60)


def test_runs_are_ranked_by_their_error_and_a_changed_bag_is_run_again(bag, tmp_path):
    for suffix in (".bag", ".tum"):
        shutil.copy(bag.with_suffix(suffix), tmp_path / f"walk{suffix}")
    command = [*BATCH, "walk.bag", "-o", "out", "--set", "duration=3", "--refine", "--no-occupancy"]
    command += ["--reference", "{parent}/{stem}.tum"]
    subprocess.run(command, cwd=tmp_path, check=True)
    [row] = rows(tmp_path / "out")
    assert float(row["ate"]) < float(row["error_bound_m"]) < 0.2 and float(row["seconds"]) > 0
    assert row["scans"] == "30" and (tmp_path / "out" / row["folder"] / "site").is_dir()

    (tmp_path / "walk.bag").write_text("no longer a bag")
    assert subprocess.run(command, cwd=tmp_path).returncode == 1
    assert rows(tmp_path / "out")[0]["verdict"] == "failed"


def test_one_map_for_all_runs_is_refused(bag, tmp_path):
    command = [*BATCH, bag, "-o", "out", "--set", "outofcore.map_path=shared"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "map_path" in done.stderr and not list(tmp_path.iterdir())


def test_sigterm_finishes_the_running_job_and_the_table(bag, tmp_path):
    slow = ["--set", "matcher=icp_knn", "--set", "occupancy.free_space=exact"]
    batch = subprocess.Popen([*BATCH, bag, "-o", tmp_path, *slow])
    while not any(file.stat().st_size for file in tmp_path.glob("*/trajectory.tum")):
        assert batch.poll() is None
        time.sleep(0.005)
    assert rows(tmp_path)[0]["verdict"] == "pending"
    batch.terminate()
    assert batch.wait(120) == 130
    assert len(list(tmp_path.glob("*/summary.json"))) == 1


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_index_sorts_by_number_with_empty_cells_last(tmp_path):
    rows = [{"verdict": "good", "scans": "", "ate": ate} for ate in ("10.5", "", "9.0", "0.2")]
    clicks = """<script>
    const column = () => [...head.parentNode.rows].map((row) => row.cells[2].textContent);
    const click = () => (head.cells[2].click(), column());
    document.title = [click(), click()].join(" then ");
    </script>"""
    (tmp_path / "index.html").write_text(tables._page(rows) + clicks)
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
    page = subprocess.run(["chromium", *flags, tmp_path / "index.html"], capture_output=True, text=True)
    assert "<title>ate,0.2,9.0,10.5, then ate,10.5,9.0,0.2,</title>" in page.stdout
