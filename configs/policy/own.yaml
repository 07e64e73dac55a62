_target_: ???  # your own subclass of deepcord.Policy
