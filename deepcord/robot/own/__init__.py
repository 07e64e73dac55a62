"""What a robot has measured itself, and the path that its odometry gives."""
