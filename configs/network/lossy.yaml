lossy:
  _target_: deepcord.network.Links
  delay: 10
  drop: 0.1
