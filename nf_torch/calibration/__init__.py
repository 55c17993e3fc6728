"""Finds an array's response from its pilots: a first guess, and the turn and curvature that pilots leave open."""
