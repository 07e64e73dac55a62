"""`make bench`: running times, as ratios that are measured side by side on one core."""
