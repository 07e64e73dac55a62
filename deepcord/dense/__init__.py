"""Dense maps: from the point maps of several sessions' submaps to one cloud."""
