"""Ray-traces near-field channels in Sionna RT's street canyon, and saves them as a data file.

    pip install -e ".[raytracing]"
    python examples/ray_trace.py examples/street.npz

Without a GPU, Sionna needs LLVM: on Debian, install libllvm19 and point DRJIT_LIBLLVM_PATH at libLLVM-19.so.
"""

import argparse

import numpy as np
import sionna.rt as rt

ANTENNAS, SUBCARRIERS, CARRIER, BANDWIDTH = 256, 16, 28e9, 100e6
CENTRE = np.array([0.0, -7.0, 6.0])  # On the street's south side; the array runs along the street, the x axis.

parser = argparse.ArgumentParser(description="Ray-trace channels for nf_torch.")
parser.add_argument("output", help="the .npz file to write")
parser.add_argument("--users", type=int, default=20)
arguments = parser.parse_args()

scene = rt.load_scene(rt.scene.simple_street_canyon)
scene.frequency = CARRIER
scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=ANTENNAS, horizontal_spacing=0.5, pattern="iso", polarization="V")
# Sionna lays the columns along y. A quarter turn puts them along x, in ascending order.
scene.add(rt.Receiver("base", position=CENTRE.tolist(), orientation=[-np.pi / 2, 0, 0]))
user = rt.Transmitter("user", position=[0, 0, 1.5])
scene.add(user)

offsets = (np.arange(SUBCARRIERS) - SUBCARRIERS // 2) * BANDWIDTH / SUBCARRIERS
positions = np.random.default_rng(0).uniform([-25, -2, 1.5], [25, 8, 1.5], (arguments.users, 3))
channels, solver = [], rt.PathSolver()
for position in positions:
    user.position = position.tolist()
    # With a synthetic array, Sionna would give plane waves.
    paths = solver(scene, max_depth=2, synthetic_array=False, refraction=False, samples_per_src=200_000)
    channels.append(paths.cfr(offsets, normalize_delays=False, out_type="numpy")[0, :, 0, 0, 0].T)

aperture = (ANTENNAS - 1) * 299_792_458 / CARRIER / 2
from_first_antenna = positions - CENTRE + [aperture / 2, 0, 0]
distance = np.linalg.norm(from_first_antenna, axis=1)
np.savez(
    arguments.output,
    h=np.array(channels, np.complex64),
    carrier_frequency=CARRIER,
    subcarrier_offsets=offsets,
    distance_range=[5, 100],
    los_distance=distance,
    los_cos_angle=from_first_antenna[:, 0] / distance,
    nf_torch_format=1,
)
