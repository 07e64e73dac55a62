# The paper's figure has delays of 2 to 10. A policy adapts only to a range that it has seen.
defaults:
  - mixed
  - _self_

delay_2:
  _target_: deepcord.network.Links
  delay: 2
  drop: 0.1
delay_5:
  _target_: deepcord.network.Links
  delay: 5
  drop: 0.1
