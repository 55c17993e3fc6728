"""Estimators from Pilots to Estimate, and the parts that they share."""
