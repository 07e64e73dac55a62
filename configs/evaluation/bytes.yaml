# @package _global_
# Bytes beside those of shipping the graph. All but `exact` send compact messages.
methods: [deepcord, exact, cord_2, deepcord_1, amm, robo]
method:
  deepcord: {tolerance: 1.0e-6}
  exact: {name: deepcord, tolerance: 1.0e-6, quantize: false}
  cord_2: {tolerance: 1.0e-6}
  cord_paper: {quantize: true}
rounds: 500
reports: [rounds, shipping]
