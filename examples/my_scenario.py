"""Your own scenario, with true paths for the scores and the Cramér-Rao bound. From the repository's root:

python evaluate.py --config-dir examples/conf scenario=my_wall estimator=dlomp_coherent bounds=true
"""

from dataclasses import dataclass

import numpy as np

import nf_torch as nf

SPEED_OF_LIGHT = 299_792_458


@dataclass(frozen=True)
class Wall(nf.ChannelModel):
    """A user before a line, and its mirror image in a wall that stands `wall` metres from it."""

    wall: float = 25.0
    reflection: float = 0.5
    model_order = 2

    def paths(self, system, generator):
        along, away = generator.uniform(-8, 8), generator.uniform(6, self.wall - 5)
        distance = np.hypot(along, np.array([away, 2 * self.wall - away]))
        gain = np.array([1, self.reflection]) / distance * np.exp(2j * np.pi * generator.random(2))
        return nf.Paths(cos_angle=along / distance, distance=distance, delay=distance / SPEED_OF_LIGHT, gain=gain)
