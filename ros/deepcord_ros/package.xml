<?xml version="1.0"?>
<package format="3">
  <name>deepcord_ros</name>
  <version>0.1.0</version>
  <description>A node that runs one DeepCORD robot</description>
  <!-- The format requires an address, and this one is reserved so that it reaches nobody. -->
  <maintainer email="nobody@deepcord.invalid">The DeepCORD authors</maintainer>
  <license>MIT</license>

  <exec_depend>deepcord_msgs</exec_depend>
  <exec_depend>diagnostic_msgs</exec_depend>
  <exec_depend>geometry_msgs</exec_depend>
  <exec_depend>launch_xml</exec_depend>
  <exec_depend>launch_ros</exec_depend>
  <exec_depend>nav_msgs</exec_depend>
  <exec_depend>rclpy</exec_depend>
  <exec_depend>sensor_msgs</exec_depend>
  <exec_depend>std_msgs</exec_depend>
  <exec_depend>tf2_msgs</exec_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
