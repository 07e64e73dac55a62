"""CORD's rounds among the robots in contact, which take them to the optimum."""
