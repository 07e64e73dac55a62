# @package _global_
defaults:
  - paper_se3
  - _self_

group: SL4
