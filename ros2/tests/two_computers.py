"""Runs the node, and a driver on a second computer: two network namespaces joined by a virtual cable.

`unshare --net python two_computers.py COMMAND...` prints whether the node took the driver's clouds, and
whether it offered the driver its transforms.
"""

import socket
import subprocess
import sys
import time

PATIENCE = 6  # s


def connect(cable, address):
    for command in "link set lo up", f"address add {address}/24 dev {cable}", f"link set {cable} up":
        subprocess.run(["ip", *command.split()], check=True)
    subprocess.run(["ip", "route", "add", "224.0.0.0/4", "dev", cable], check=True)


def driver():
    print(flush=True)
    input()
    connect("far", "192.0.2.2")
    print(flush=True)
    input()
    from cyclonedds.domain import DomainParticipant
    from cyclonedds.pub import DataWriter
    from cyclonedds.sub import DataReader
    from cyclonedds.topic import Topic

    from messages import TYPES

    participant = DomainParticipant(0)
    clouds = DataWriter(participant, Topic(participant, "rt/points", TYPES["PointCloud2"]))
    tf = DataReader(participant, Topic(participant, "rt/tf", TYPES["TFMessage"]))
    time.sleep(PATIENCE)
    print(bool(clouds.get_matched_subscriptions()), bool(tf.get_matched_publications()))


def robot(command):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(["unshare", "--net", sys.executable, __file__], **pipes) as other:
        other.stdout.readline()
        subprocess.run(f"ip link add near type veth peer name far netns {other.pid}".split(), check=True)
        connect("near", "192.0.2.1")
        other.stdin.write("\n")
        other.stdout.readline()
        # The cable takes a moment to come up.
        time.sleep(1.5)
        with subprocess.Popen(command) as node:
            print(other.communicate("\n")[0])
            node.kill()


assert [name for _, name in socket.if_nameindex()] == ["lo"], "it needs a new network namespace"
robot(sys.argv[1:]) if sys.argv[1:] else driver()
