defaults:
  - gps
  - _self_

width: 32
layers: 2
heads: 2
anchored: true
anchor: adaptive
invariants: true
attention_limit: 128
recompute: false
detach_attributes: true
hold: 10
