from setuptools import setup

setup(
    name="deepcord_ros",
    version="0.1.0",
    packages=["deepcord_ros"],
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/deepcord_ros"]),
        ("share/deepcord_ros", ["package.xml"]),
        ("share/deepcord_ros/launch", ["launch/robot.launch.xml"]),
    ],
    entry_points={"console_scripts": ["node = deepcord_ros.node:main"]},
)
