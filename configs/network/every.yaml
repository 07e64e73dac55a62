# @package _global_
# From perfect links to the worst. Successive batches take them in turn.
network:
  synchronous:
    _target_: deepcord.network.Links
  drop_1:
    _target_: deepcord.network.Links
    drop: 0.01
  delay_2:
    _target_: deepcord.network.Links
    delay: 2
    drop: 0.05
  lossy:
    _target_: deepcord.network.Links
    delay: 10
    drop: 0.1
  thin:
    _target_: deepcord.network.Links
    delay: 1
    drop: 0.02
    bandwidth: 20  # Poses take no bytes in training, so this is a packet in two rounds.
  also_synchronous:
    _target_: deepcord.network.Links
  bursts:
    _target_: deepcord.network.Links
    delay: 5
    drop: 0.2
    burst: 5
  drop_2:
    _target_: deepcord.network.Links
    drop: 0.02
  delay_20:
    _target_: deepcord.network.Links
    delay: 20
    drop: 0.3
  drop_20:
    _target_: deepcord.network.Links
    drop: 0.2
  broken:
    _target_: deepcord.network.Links
    delay: 3
    drop: 0.05
    outages:
      - {_target_: deepcord.network.Outage, robot: 1, start: 20, end: 50}
  severe:
    _target_: deepcord.network.Links
    delay: 30
    drop: 0.5

data:
  validation_batches: 12  # One for each kind of link.
