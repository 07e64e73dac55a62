# @package _global_
# The paper's analysis of m, d and dt. It uses rim: pass graphs=rim if you have that.
methods: [deepcord_1]
regimes: [delay_2, delay_4, delay_6, delay_8, delay_10]
regime:
  delay_2: {delay: 2, drop: 0.1}
  delay_4: {delay: 4, drop: 0.1}
  delay_6: {delay: 6, drop: 0.1}
  delay_8: {delay: 8, drop: 0.1}
  delay_10: {delay: 10, drop: 0.1}
reports: [schedule]
