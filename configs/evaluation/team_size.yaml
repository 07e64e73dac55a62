# @package _global_
# Rounds to the target gap as the same graphs are shared among more robots.
methods: [deepcord, deepcord_1, cord_2, cord]
regimes: [synchronous]
robots: [2, 5, 16, 64]
rounds: 500
reports: [rounds, bytes, team_size]
