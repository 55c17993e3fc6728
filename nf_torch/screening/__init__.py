"""The stage ahead of every estimator: leave out what is no measurement, and weigh what is left."""
