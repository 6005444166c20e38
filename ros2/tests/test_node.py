import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cyclonedds.pub import DataWriter

import robot
import tilio
from messages import header, make, seconds_of
from stage import NODE, Stage, is_isolated, wait_until

pytestmark = pytest.mark.skipif(not is_isolated(), reason="run it with .ci/isolated")

HEIGHT = 1  # of the sensors above the floor, m
MOUNTS = ("base_link", "imu", HEIGHT), ("imu", "lidar", 0)


@pytest.fixture
def stage(tmp_path):
    with Stage(tmp_path / "out") as stage:
        yield stage


def start_drivers(stage, *topics, reliable=True):
    stage.advertise("/tf_static")
    stage.send("/tf_static", robot.transforms(0, *MOUNTS))
    for topic in topics:
        stage.advertise(topic, reliable)


def wait_for(messages, second):
    wait_until(lambda: messages and seconds_of(messages[-1]) > robot.EPOCH + second)


def worst_error(messages, height=HEIGHT):
    truth = robot.motion(np.array([seconds_of(it) - robot.EPOCH for it in messages]))[0] + [0, 0, height]
    return np.linalg.norm([it.position for it in messages] - truth, axis=1).max()


def edges(messages):
    return {(it.header.frame, it.child) for message in messages for it in message.transforms}


def test_it_publishes_every_topic_and_hangs_the_robots_root_under_odom(stage):
    names = "odometry", "pose", "cloud_registered", "voxels", "octomap"
    odometry, poses, clouds, voxels, maps = (stage.listen(f"/tilio/{name}") for name in names)
    tf, diagnostics = stage.listen("/tf"), stage.listen("/diagnostics")
    wait_until(lambda: diagnostics)
    assert "no clouds" in diagnostics[0].status[0].message
    start_drivers(stage, "/imu", "/points")
    stage.play(0, 6)
    wait_for(odometry, 5.8)
    wait_until(lambda: maps and diagnostics[-1].status[0].message == "good")
    summary = stage.stop()

    assert len(odometry) >= 57 and worst_error(odometry) < 0.05
    assert (odometry[-1].header.frame, odometry[-1].child) == ("odom", "lidar")
    assert len(poses) > 2 * len(odometry) and worst_error(poses) < 0.1
    assert edges(tf) == {("odom", "base_link")}
    assert tf[-1].transforms[0].translation[2] == pytest.approx(0, abs=0.03)
    points = np.frombuffer(bytes(clouds[-1].data), "<f4").reshape(-1, 4)[:, :3]
    # A start may leave the world tilted by 0.025 rad, and the hall's far corner is 16 m away.
    np.testing.assert_allclose([points.min(0), points.max(0)], np.add(robot.HALL, [0, 0, HEIGHT]), atol=0.4)
    assert voxels[-1].width > 1000 and maps[-1].id == "OcTree" and len(maps[-1].data) > 1000
    assert summary["verdict"] == "good" and (stage.out / "map/metadata.json").exists()


def test_nav2_gets_the_bases_twist_with_variances_and_a_latched_grid(stage):
    odometry, grids = stage.listen("/tilio/base_odometry"), stage.listen("/tilio/map")
    start_drivers(stage, "/imu", "/points")
    stage.play(0, 7)
    wait_until(lambda: len(grids) > 1)
    late = stage.listen("/tilio/map")
    wait_until(lambda: late)

    assert odometry[-1].child == "base_link" and worst_error(odometry, height=0) < 0.05
    fastest = max(odometry, key=lambda it: it.twist[0])
    assert fastest.twist[0] == pytest.approx(robot.RADIUS * 4 * np.pi / robot.LAP, abs=0.1)
    assert all(min(it.covariance[::7] + it.twist_covariance[::7]) > 0 for it in odometry)
    grid = late[-1]
    cells = np.reshape(grid.data, (grid.height, grid.width))

    def around(x, y):
        column, row = ((np.array([x, y]) - grid.position[:2]) / grid.resolution).astype(int)
        return cells[row - 1 : row + 2, column - 1 : column + 2]

    assert grid.header.frame == "odom" and (around(0, 3) == 0).all() and (around(4, 3.4) == 100).any()


def test_ros_arguments_name_it_and_move_its_topics_into_a_namespace(tmp_path):
    arguments = ["--ros-args", "-r", "__ns:=/r1", "-r", "__node:=lio", "-p", "odom_origin:=sensor"]
    variables = {"ROS_LOCALHOST_ONLY": "1", "ROS_DISTRO": "jazzy"}
    with Stage(tmp_path / "out", *arguments, namespace="/r1", **variables) as stage:
        nodes, odometry = stage.listen("ros_discovery_info"), stage.listen("/tilio/odometry")
        start_drivers(stage, "/imu", "/points")
        tf = stage.listen("/tf")
        stage.play(0, 3)
        wait_for(odometry, 2.7)
    listed = nodes[-1].nodes[0]
    assert (listed.namespace, listed.name) == ("/r1", "lio") and len(listed.readers) == 3
    assert worst_error(odometry, height=0) < 0.05 and edges(tf) == {("odom", "base_link")}


def test_it_lists_itself_only_once_it_knows_the_layout_of_the_list(tmp_path):
    with Stage(tmp_path / "out", ROS_DISTRO="") as stage:
        nodes, odometry = stage.listen("ros_discovery_info"), stage.listen("/tilio/odometry")
        start_drivers(stage, "/imu", "/points")
        stage.play(0, 3)
        wait_for(odometry, 2.7)
    assert not nodes


def test_a_volatile_writer_costs_no_latched_transform(tmp_path):
    with Stage(tmp_path / "out") as stage:
        stage.node.send_signal(signal.SIGSTOP)
        volatile = DataWriter(*stage.endpoint("/tf_static", volatile=True))
        stage.writers["/tf_static"] = DataWriter(*stage.endpoint("/tf_static"))
        stage.send("/tf_static", robot.transforms(0, *MOUNTS))
        stage.node.send_signal(signal.SIGCONT)
        tf = stage.listen("/tf")
        wait_until(volatile.get_matched_subscriptions)
        stage.advertise("/points")
        stage.play(0, 3)
        wait_until(lambda: tf)
    assert edges(tf) == {("odom", "base_link")}


@pytest.mark.parametrize(
    ("variable", "heard"),
    [
        ("ROS_LOCALHOST_ONLY=0", True),
        ("ROS_LOCALHOST_ONLY=1", False),
        ("ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST", False),
    ],
)
def test_another_computer_is_heard_unless_ros_is_confined(tmp_path, variable, heard):
    script = Path(__file__).with_name("two_computers.py")
    command = ["unshare", "--net", sys.executable, script, "env", variable, NODE, "-o", tmp_path]
    assert subprocess.check_output(command, text=True, timeout=60).split() == [str(heard)] * 2


def test_a_missing_imu_holds_nothing_back_and_is_used_once_it_starts(stage):
    odometry = stage.listen("/tilio/odometry")
    start_drivers(stage, "/points", reliable=False)
    stage.play(0, 3)
    wait_for(odometry, 2.7)
    stage.advertise("/imu", reliable=False)
    stage.play(3, 8)
    wait_for(odometry, 7.7)
    scans = stage.stop()["scans"]
    assert worst_error(odometry) < 0.2 and 25 <= scans["lidar_only"] <= 60


def test_it_goes_on_after_malformed_messages_and_a_restarted_driver(stage):
    odometry = stage.listen("/tilio/odometry")
    start_drivers(stage, "/imu", "/points")
    stage.play(0, 3)
    wait_for(odometry, 2.7)
    stage.send("/points", robot.cloud(30, bytes_kept=200))
    stage.send("/points", robot.cloud(30, bytes_kept=4))
    stage.play(3, 4)
    stage.advertise("/points", reliable=False)
    stage.play(4, 7)
    wait_for(odometry, 6.7)
    damage = [it for it in stage.stop()["warnings"] if it["code"] == "bag_damaged"]
    assert worst_error(odometry) < 0.05 and len(damage) == 1 and "2 times" in damage[0]["message"]


def test_a_root_that_another_node_moves_gets_no_second_parent(stage):
    tf = stage.listen("/tf")
    start_drivers(stage, "/imu", "/points", "/tf")
    wait_until(lambda: len(stage.writers["/tf"].get_matched_subscriptions()) == 2)
    stage.send("/tf", robot.transforms(0, ("odom", "base_link", 0)))
    stage.play(0, 3)
    wait_until(lambda: len(tf) > 20)
    assert edges(tf[1:]) == {("tilio_odom", "tilio_lidar")}


@pytest.mark.parametrize("source", ["setting", "rviz"])
def test_in_a_site_it_finds_its_place_and_hangs_odom_under_map(tmp_path, source):
    scans, count = tmp_path / "scans", 16 * 360
    scans.mkdir()
    fields = "FIELDS x y z intensity time\nSIZE 4 4 4 4 4\nTYPE F F F F F\nCOUNT 1 1 1 1 1\n"
    head = f"VERSION 0.7\n{fields}WIDTH {count}\nHEIGHT 1\nPOINTS {count}\nDATA binary\n".encode()
    for number in range(robot.LAP * robot.SCAN_RATE):
        stamp = robot.EPOCH + number / robot.SCAN_RATE
        (scans / f"{stamp:.1f}.pcd").write_bytes(head + robot.sweep(number, 16, 360, 20))
    tilio.run(scans, tmp_path / "site", occupancy=False, refine=True)

    # The hall looks the same from its other end, so it takes a guess. This one is 0.8 m and 5 degrees off.
    guess = "first_pose_in_site=" + ("[1, 1, 0, 0, 0, 0.7071, 0.7071]" if source == "setting" else "auto")
    with Stage(tmp_path / "out", "--in-map", tmp_path / "site", "--set", guess) as stage:
        tf = stage.listen("/tf")
        start_drivers(stage, "/imu", "/points")
        stage.play(3, 5)
        if source == "rviz":
            # As from RViz, it has the floor at zero, where this site has it 1 m lower.
            (x, y, _), yaw, *_ = robot.motion(5)
            pose = [x + 0.5, y, 0], [0, 0, np.sin(yaw / 2), np.cos(yaw / 2)], [0.0] * 36
            stage.advertise("/initialpose")
            message = make("PoseWithCovarianceStamped", header(robot.EPOCH + 5, "map"), *pose)
            stage.send("/initialpose", message.serialize(use_version_2=False))
        stage.play(5, 9)
        wait_until(lambda: ("map", "odom") in edges(tf))
        stage.play(9, 10)
        stage.stop()
    poses = np.loadtxt(tmp_path / "out/trajectory.tum")
    assert edges(tf) == {("map", "odom"), ("odom", "base_link")}
    np.testing.assert_allclose(poses[:, 1:4], robot.motion(poses[:, 0] - robot.EPOCH)[0], atol=0.1)


def test_a_bad_domain_is_refused(tmp_path):
    done = subprocess.run([NODE, "-o", tmp_path], env={"ROS_DOMAIN_ID": "x"}, capture_output=True, text=True)
    assert done.returncode == 1 and "ROS_DOMAIN_ID" in done.stderr
