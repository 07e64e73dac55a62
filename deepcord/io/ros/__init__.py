"""ROS 2 messages and bags, with no ROS installed."""
