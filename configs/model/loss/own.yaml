_target_: ???  # your own callable from a deepcord.Trace to named terms
