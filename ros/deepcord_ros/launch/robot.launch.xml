<launch>
  <arg name="robot" default="a" description="This robot's letter"/>
  <arg name="namespace" default="$(var robot)"/>
  <arg name="command" default="deepcord" description="The deepcord of its own environment"/>
  <arg name="flags" default="" description="For deepcord robot, such as its team and storage"/>
  <arg name="front_end" default="odometry" description="odometry, kimera or swarm_slam"/>
  <arg name="map_frame" default="map"/>
  <arg name="use_sim_time" default="false"/>

  <node pkg="deepcord_ros" exec="node" name="deepcord" namespace="$(var namespace)" output="screen">
    <param name="robot" value="$(var robot)" type="str"/>
    <param name="command" value="$(var command)" type="str"/>
    <param name="flags" value="$(var flags)" type="str"/>
    <param name="front_end" value="$(var front_end)" type="str"/>
    <param name="map_frame" value="$(var map_frame)" type="str"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
  </node>
</launch>
