"""Live robots against the teams that keep to themselves, gossip, or know everything."""
