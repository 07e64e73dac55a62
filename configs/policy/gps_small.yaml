defaults:
  - gps
  - _self_

width: 32
layers: 2
heads: 2
anchored: true
recompute: false
detach_attributes: true
