# From perfect links to late ones. A policy departs from its schedule only at the ages that it sees.
defaults:
  - mixed
  - _self_

drop_1:
  _target_: deepcord.network.Links
  drop: 0.01
delay_2:
  _target_: deepcord.network.Links
  delay: 2
  drop: 0.05
severe:
  _target_: deepcord.network.Links
  delay: 30
  drop: 0.5
