defaults:
  - gps_small
  - _self_

width: 64
layers: 4
heads: 4
anchor: smooth
attention_limit: 256
hold: 5
