"""Turns configs into objects. The only folder that knows Hydra."""
