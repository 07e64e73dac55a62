"""What `solve` and agents accept by name. The command line lists these without loading torch."""

SOLVERS = ("deepcord", "cord", "dj", "amm", "robo", "central")
SOLVERS_WITH_LEVELS = ("deepcord", "cord")
LEVELS = (1, 2)
MODELS = ("chordal", "full")
NOISES = ("stated", "estimate")
# A further `noise` for finished graphs: the estimate, and then a network's weight for each edge.
LEARNED = "learned"
STARTS = ("chordal", "align", "tree", "file")
TOLERANCE = 1e-6
COARSE_BUDGET = 2.0
ROUND_CAP = 2000
LEAST_MTU = 128

AGENT_SOLVERS = ("deepcord", "cord", "dj")
RATE = 50.0
PATIENCE = 10.0
TIMEOUT = 60.0
ABSENCE = 900.0
MTU = 1400
FIRST_PORT = 27450

LIVE_BANDWIDTH = 100_000
LANDMARK_LETTERS = "lL#"
EFFORT = 0.03
CAPACITY = 100_000
REACH = 30.0
LOSS = 0.1
