<?xml version="1.0"?>
<package format="3">
  <name>deepcord_msgs</name>
  <version>0.1.0</version>
  <description>The loop closure that DeepCORD's node takes</description>
  <!-- The format requires an address, and this one is reserved so that it reaches nobody. -->
  <maintainer email="nobody@deepcord.invalid">The DeepCORD authors</maintainer>
  <license>MIT</license>

  <buildtool_depend>ament_cmake</buildtool_depend>
  <buildtool_depend>rosidl_default_generators</buildtool_depend>
  <depend>builtin_interfaces</depend>
  <depend>geometry_msgs</depend>
  <exec_depend>rosidl_default_runtime</exec_depend>
  <member_of_group>rosidl_interface_packages</member_of_group>

  <export>
    <build_type>ament_cmake</build_type>
  </export>
</package>
