"""Starts the node, and plays the drivers and the subscribers around it with Cyclone DDS."""

import json
import os
import signal
import socket
import subprocess
import time
from pathlib import Path

from cyclonedds.core import Listener, Policy, Qos
from cyclonedds.domain import DomainParticipant
from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic

import robot
from messages import TYPES

NODE = os.environ.get("TILIO_ROS2", Path(__file__).parents[2] / "target/debug/tilio-ros2")
DOMAIN = 7
TOPICS = {
    "/points": "PointCloud2",
    "/imu": "Imu",
    "/tf": "TFMessage",
    "/tf_static": "TFMessage",
    "/diagnostics": "DiagnosticArray",
    "/tilio/odometry": "Odometry",
    "/initialpose": "PoseWithCovarianceStamped",
    "/tilio/base_odometry": "Odometry",
    "/tilio/map": "OccupancyGrid",
    "ros_discovery_info": "ParticipantEntitiesInfo",
    "/tilio/pose": "PoseStamped",
    "/tilio/cloud_registered": "PointCloud2",
    "/tilio/voxels": "PointCloud2",
    "/tilio/octomap": "Octomap",
}
LATCHED = "/tf_static", "/tilio/map", "ros_discovery_info"


def is_isolated():
    return "TILIO_ISOLATED" in os.environ and [name for _, name in socket.if_nameindex()] == ["lo"]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.02)


class Stage:
    def __init__(self, out, *options, namespace="", **variables):
        assert is_isolated(), "run this with .ci/isolated, so that discovery reaches nothing else"
        self.out, self.participant, self.writers, self.readers = out, DomainParticipant(DOMAIN), {}, []
        self.namespace = namespace
        self.node = subprocess.Popen(
            [NODE, "-o", out, *options], env=os.environ | {"ROS_DOMAIN_ID": str(DOMAIN)} | variables
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.node.kill()
        self.node.wait()
        self.writers.clear()
        self.readers.clear()

    def endpoint(self, name, reliable=True, volatile=False):
        policies = [
            Policy.Reliability.Reliable(10**9) if reliable else Policy.Reliability.BestEffort,
            Policy.History.KeepLast(10 if TOPICS[name] == "PointCloud2" else 400),
            Policy.DataRepresentation(use_cdrv0_representation=True),
            Policy.Durability.TransientLocal
            if name in LATCHED and not volatile
            else Policy.Durability.Volatile,
        ]
        topic = f"rt{self.namespace}{name}" if name.startswith("/") else name
        return self.participant, Topic(self.participant, topic, TYPES[TOPICS[name]]), Qos(*policies)

    def advertise(self, name, reliable=True):
        """Starts a driver's topic, or starts it afresh, and waits for the node to subscribe."""
        writer = self.writers[name] = DataWriter(*self.endpoint(name, reliable))
        wait_until(writer.get_matched_subscriptions)

    def send(self, name, data):
        message = object.__new__(TYPES[TOPICS[name]])
        message.serialize = lambda **_: data
        self.writers[name].write(message)

    def listen(self, name):
        """A list that fills with the topic's messages. Each has the time of its `arrival`."""
        heard = []

        def take(reader):
            arrival = time.monotonic()
            for message in reader.take(400):
                if message.sample_info.valid_data:
                    message.arrival = arrival
                    heard.append(message)

        self.readers.append(DataReader(*self.endpoint(name, True), Listener(on_data_available=take)))
        wait_until(self.readers[-1].get_matched_publications)
        return heard

    def play(self, start, end, imu_rate=100, **lidar):
        """Sends these seconds in real time, on the topics that exist. Gives when each cloud was sent."""
        began, sent = time.monotonic() - start, []
        for tick in range(start * imu_rate + 1, end * imu_rate + 1):
            scans, rest = divmod(tick * robot.SCAN_RATE, imu_rate)
            cloud = None if rest else robot.cloud(scans - 1, **lidar)
            time.sleep(max(0, began + tick / imu_rate - time.monotonic()))
            if "/imu" in self.writers:
                self.send("/imu", robot.imu(tick / imu_rate))
            if cloud:
                sent.append(time.monotonic())
                self.send("/points", cloud)
        return sent

    def stop(self):
        """Presses Ctrl-C, and gives the summary."""
        self.node.send_signal(signal.SIGINT)
        assert self.node.wait(60) == 0
        return json.loads((self.out / "summary.json").read_text())
