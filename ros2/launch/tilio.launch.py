"""Starts tilio-ros2, which must be on the PATH.

ros2 launch ros2/launch/tilio.launch.py out:=out site:=warehouse namespace:=robot1
"""

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

ARGUMENTS = {
    "out": ("out", "the folder for the results, which is replaced"),
    "config": ("", "a settings file"),
    "site": ("", "the folder of a refined run, to localise in"),
    "namespace": ("", "the robot's namespace, which also holds its tf and tf_static"),
}


def node(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    arguments = ["--force"]
    for flag, name in ("--out", "out"), ("--config", "config"), ("--in-map", "site"):
        if given[name]:
            arguments += [flag, given[name]]
    return [
        Node(
            executable="tilio-ros2",
            name="tilio",
            namespace=given["namespace"],
            arguments=arguments,
            remappings=[("/tf", "tf"), ("/tf_static", "tf_static")],
            output="screen",
            # The files are completed after Ctrl-C.
            sigterm_timeout="60",
        )
    ]


def generate_launch_description() -> LaunchDescription:
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=node)])
