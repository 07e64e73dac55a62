# A relative pose between two moments of any two robots, or of one.
# A robot is its DeepCORD name, or empty for the one whose node gets the message.
# A stamp is that of an odometry message. For a teammate, it must be one that became a keyframe.
string robot_from
builtin_interfaces/Time stamp_from
string robot_to
builtin_interfaces/Time stamp_to

# The second pose in the frame of the first. A covariance of zeros is estimated.
geometry_msgs/PoseWithCovariance pose

# Send the same message with this set to take the closure back.
bool retract
