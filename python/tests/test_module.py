import importlib.metadata
import itertools
import json
import multiprocessing
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import tilio


@pytest.fixture(scope="module")
def scans(bag):
    return list(itertools.islice(tilio.Recording(bag).scans(), 30))


def pushed(bag, scans, arrange=lambda array: array):
    recording = tilio.Recording(bag)
    odometry = tilio.Odometry({"lidar_in_imu": recording.lidar_in_imu})
    for sample in zip(*recording.imu(), strict=True):
        odometry.push_imu(*sample)
    for scan in scans:
        odometry.push_scan(scan.stamp, arrange(scan.xyz), arrange(scan.times), arrange(scan.intensity))
    odometry.finish()
    return list(iter(odometry.pop, None))


def test_run_gives_the_commands_files_and_their_numbers(bag, by_command, lasting_files, tmp_path):
    run = tilio.run([bag], tmp_path, {"duration": np.float32(4)})
    assert lasting_files(tmp_path) == lasting_files(by_command)
    stamps, poses = tilio.read_trajectory(tmp_path / "trajectory.tum")
    assert (run.verdict, run.warnings, run.stamps.tolist()) == ("good", [], stamps.tolist())
    assert np.allclose(run.poses, poses, atol=1e-6)
    assert run.summary == json.loads((tmp_path / "summary.json").read_text())
    assert tilio.evaluate(tmp_path / "trajectory.tum", bag.with_suffix(".tum"))["ate"]["rmse"] < 0.01


def unaligned(array):
    records = np.zeros(len(array), [("pad", "u1"), ("value", "f4", array.shape[1:])])
    records["value"] = array
    return records["value"]


@pytest.mark.parametrize(
    "arrange",
    [
        np.asarray,
        np.float64,
        np.asfortranarray,
        unaligned,
        lambda it: it[::-1].copy()[::-1],
        lambda it: it.astype(">f4"),
    ],
)
def test_pushed_scans_give_runs_poses_in_any_type_and_strides(bag, scans, by_command, arrange):
    estimates = pushed(bag, scans, arrange)
    stamps, poses = tilio.read_trajectory(by_command / "trajectory.tum")
    assert [it.stamp for it in estimates] == stamps[:30].tolist()
    assert np.allclose([it.pose for it in estimates], poses[:30], atol=1e-3)
    assert estimates[-1].trusted and np.linalg.eigvalsh(estimates[-1].covariance).min() > 0


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda it: it.push_scan(0, np.zeros((5, 2))), ValueError, r"\[N, 3\], not \[5, 2\]"),
        (lambda it: it.push_scan(0, np.zeros((5, 3)), np.zeros(4)), ValueError, "`times`"),
        (lambda it: it.push_scan(0, [["a", "b", "c"]]), TypeError, "real numbers"),
        (lambda it: it.push_scan(0.5, np.zeros((5, 3))), TypeError, "integer"),
        (lambda it: it.push_imu(0, [0, 0], [0, 0, 0]), ValueError, "`accel`"),
        (lambda _: tilio.Odometry({"tile_sise": 5}), tilio.Error, "nearest is `tile_size`"),
        (lambda _: tilio.Odometry([5]), TypeError, "mapping"),
        (lambda _: tilio.LocalMap().align(np.zeros((5, 3)), np.zeros((4, 4))), ValueError, "rigid"),
        (lambda _: tilio.Recording(__file__), tilio.Error, "test_module.py"),
    ],
)
def test_a_wrong_argument_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call(tilio.Odometry())


def test_the_local_map_finds_a_shifted_cloud(bag, scans):
    cloud, local_map = pushed(bag, scans)[5].world_cloud(), tilio.LocalMap({"matcher": "ndt"})
    local_map.add_new_keyframe(np.eye(4), cloud)
    alignment = local_map.align(cloud - [0.2, 0.1, 0], np.eye(4))
    assert alignment.converged and np.allclose(alignment.pose[:3, 3], [0.2, 0.1, 0], atol=0.02)


def test_an_occupancy_map_is_built_saved_and_read(bag, scans, tmp_path):
    estimate, stored = pushed(bag, scans)[5], tilio.OccupancyMap(tmp_path)
    stored.insert(estimate)
    stored.insert_scan([100, 0, 0], [[102.05, 0.05, 0.05]])
    stored.flush()
    read = tilio.OccupancyMap.open(tmp_path)
    assert np.allclose(read.occupied(low=[90, -1, -1]), [[102.05, 0.05, 0.05]])
    assert np.nanmedian(read.probabilities(estimate.world_cloud())) > 0.5
    assert np.isnan(read.probabilities([[500, 0, 0]])).all()


def test_a_runs_map_gives_a_grid_in_which_its_path_is_free(bag, tmp_path):
    run = tilio.run(bag, tmp_path)
    stored = tilio.OccupancyMap.open(tmp_path / "map")
    cells, corner = stored.grid()
    x, y = np.floor((run.poses[:, :2, 3] - corner) / stored.resolution).astype(int).T
    assert (cells[y, x] == 0).all() and set(np.unique(cells)) == {-1, 0, 100}
    assert (stored.grid(robot_height=0.5)[0] == 100).sum() < (cells == 100).sum()
    assert '"runs":[[' in (tmp_path / "report.html").read_text()


def test_a_site_is_extended_and_merged(bag, tmp_path):
    first, both, merged = (tmp_path / name for name in ("first", "both", "merged"))
    tilio.run(bag, first, occupancy=False, refine=True)
    extended = tilio.run(bag, both, occupancy=False, refine=True, in_map=first).summary
    assert extended["localisation"]["held_share"] > 0.9 and len(extended["site"]["visits"]) == 2
    assert len(tilio.merge([first, both], merged)["site"]["visits"]) == 3


def test_pushed_fixes_place_the_poses_and_spinning_wheels_are_noticed(bag, scans):
    estimates, recording = pushed(bag, scans), tilio.Recording(bag)
    odometry = tilio.Odometry({"lidar_in_imu": recording.lidar_in_imu, "antenna_in_lidar": [0, 0, 0]})
    assert odometry.georeference() is None
    for stamp, accel, gyro in zip(*recording.imu(), strict=True):
        odometry.push_imu(int(stamp), accel, gyro)
        odometry.push_wheels(int(stamp), [9, 0, 0])
    for scan, estimate in zip(scans, estimates, strict=True):
        east, north, up = estimate.pose[:3, 3]
        odometry.push_fix(estimate.stamp, 1e-3 + north / 110_574, 20 + east / 111_319, up, deviation=0.01)
        odometry.push_scan(scan.stamp, scan.xyz, scan.times)
    odometry.finish()
    while odometry.pop():
        pass
    assert odometry.georeference()["heading_deg"] == pytest.approx(90, abs=1)
    assert "wheel_slip" in [warning["code"] for warning in odometry.warnings]


def test_other_threads_go_on_during_a_run_and_ctrl_c_stops_it(bag, tmp_path):
    def interrupt():
        while not (tmp_path / "map").exists():
            time.sleep(0.001)
        signal.raise_signal(signal.SIGINT)

    # A shell starts its background jobs with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        tilio.run(bag, tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["interrupted"]


def test_the_command_can_start_itself_and_passes_on_its_status(bag, tmp_path):
    def command(*arguments):
        return subprocess.run([sys.executable, "-m", "tilio", *arguments], cwd=tmp_path).returncode

    assert command("tune", bag, "--tile-size", "5", "--radius", "60", "--set", "duration=2") == 0
    assert "local_map_radius: 60" in (tmp_path / "tuned.yaml").read_text()
    assert (command("run", "missing.bag"), command("walk")) == (1, 2)


def test_the_example_draws_a_picture(bag, tmp_path):
    subprocess.run(
        [sys.executable, Path(__file__).parents[1] / "examples/plot.py", bag, tmp_path / "map.png"],
        check=True,
    )
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def poses_without_files(bag):
    return tilio.run(bag, settings={"duration": 3}, refine=True, write=False)


def test_a_forked_worker_runs_and_its_result_comes_back(bag, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own = poses_without_files(bag)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        theirs = pool.apply_async(poses_without_files, [bag]).get(120)
    assert np.array_equal(own.poses, theirs.poses) and own.summary == theirs.summary
    assert repr(theirs).startswith("<tilio.Run: good, 30 poses") and not list(tmp_path.iterdir())


def test_scans_and_estimates_pickle(bag, scans):
    estimate = pushed(bag, scans)[-1]
    scan, copy = pickle.loads(pickle.dumps((scans[0], estimate)))
    assert np.array_equal(scan.xyz, scans[0].xyz) and repr(scan) == repr(scans[0])
    assert np.array_equal(copy.pose, estimate.pose) and repr(copy) == repr(estimate)
    with pytest.raises(tilio.Error, match="no points"):
        copy.world_cloud()
    assert tilio.__version__ == importlib.metadata.version("tilio")


def test_an_imu_thread_and_a_scan_thread_share_an_odometry(bag, scans):
    recording = tilio.Recording(bag)
    odometry = tilio.Odometry({"lidar_in_imu": recording.lidar_in_imu})

    def push_imu():
        for sample in zip(*recording.imu(), strict=True):
            odometry.push_imu(*sample)
            time.sleep(1e-5)

    estimates = []
    with ThreadPoolExecutor() as threads:
        imu = threads.submit(push_imu)
        for scan in scans:
            odometry.push_scan(scan.stamp, scan.xyz, scan.times)
        while not imu.done():
            estimates += iter(odometry.pop, None)
        imu.result()
    odometry.finish()
    estimates += iter(odometry.pop, None)
    assert np.array_equal(estimates[-1].pose, pushed(bag, scans)[-1].pose)


@pytest.mark.parametrize("unit", [1000, 1000_000])
def test_stamps_in_another_unit_are_named(scans, unit):
    odometry = tilio.Odometry()
    with pytest.raises(ValueError, match="nanoseconds"):
        for scan in scans:
            odometry.push_scan(scan.stamp // unit, scan.xyz, scan.times)


def test_point_times_in_another_unit_and_arrays_beyond_memory_are_refused(scans):
    scan = scans[0]
    for times in (scan.times * 1e9, scan.times + scan.stamp / 1e9):
        with pytest.raises(ValueError, match="seconds after"):
            tilio.Odometry().push_scan(scan.stamp, scan.xyz, times)
    with pytest.raises(MemoryError):
        tilio.Odometry().push_scan(scan.stamp, np.broadcast_to(scan.xyz[0], (10**15, 3)))


def test_arrays_are_evaluated_as_their_files_are(bag, by_command):
    files = by_command / "trajectory.tum", bag.with_suffix(".tum")
    of_files = tilio.evaluate(*files, delta=1.0)
    of_arrays = tilio.evaluate(*map(tilio.read_trajectory, files), delta=1.0)
    assert of_arrays["rpe"]["rmse"] == pytest.approx(of_files["rpe"]["rmse"]) and of_files["rpe_delta_m"] == 1
    poses = tilio.read_trajectory(files[0])[1]
    shifted = poses.copy()
    shifted[:, 0, 3] += 2
    assert tilio.evaluate(shifted, poses, align=False)["ate"]["rmse"] == pytest.approx(2)
