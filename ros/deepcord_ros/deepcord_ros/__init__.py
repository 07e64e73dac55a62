"""The ROS 2 node. It runs on Python 3.10, and never imports DeepCORD."""
