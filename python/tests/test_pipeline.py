import itertools

import numpy as np

import tilio


def updates_of(pipeline, bag, count, after_scan=lambda: None):
    recording = tilio.Recording(bag)
    samples = list(zip(*recording.imu(), strict=True))
    updates = []
    for scan in itertools.islice(recording.scans(), count):
        while samples and samples[0][0] < scan.stamp + 120_000_000:
            pipeline.push_imu(*samples.pop(0))
        pipeline.push_scan(scan.stamp, scan.xyz, scan.times)
        updates += iter(pipeline.pop, None)
        after_scan()
    pipeline.finish()
    return updates + list(iter(pipeline.pop, None))


def mounted(bag):
    return tilio.Pipeline({"lidar_in_imu": tilio.Recording(bag).lidar_in_imu})


def test_the_pipeline_finds_a_mounting_that_it_was_not_given(bag):
    pipeline = tilio.Pipeline()
    updates = updates_of(pipeline, bag, 100)
    assert any(isinstance(update, tilio.Restart) for update in updates)
    assert "extrinsic" in [warning["code"] for warning in pipeline.warnings]
    assert (pipeline.verdict, updates[-1].lidar_only) == ("good", False)


def test_there_is_a_pose_before_the_start_is_solved(bag):
    pipeline, latest = mounted(bag), []
    assert updates_of(pipeline, bag, 8, lambda: latest.append(pipeline.latest_pose()))
    assert latest[-1][0] > latest[3][0] and latest[-1][1].shape == (4, 4)


def test_a_localiser_finds_the_pipeline_in_a_site(bag, tmp_path):
    tilio.run(bag, tmp_path, {"duration": 6}, occupancy=False, refine=True)
    localiser = tilio.Localiser(tmp_path)
    assert localiser.site_from_world is None
    for estimate in updates_of(mounted(bag), bag, 60):
        localiser.add(estimate)
    assert np.allclose(localiser.site_from_world, np.eye(4), atol=0.05)
