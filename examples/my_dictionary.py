"""A dictionary that is learned, in OMP. `nf.SBL` and `nf.SoftThreshold` take one alike. From the repository's root:

python train.py --config-dir examples/conf estimator=my_dictionary experiment=smoke output_dir=runs/dictionary
python evaluate.py --config-dir examples/conf estimator=my_dictionary checkpoint=runs/dictionary/best.ckpt
"""

import torch

import nf_torch as nf


def polar_start(system: nf.System, rings: int) -> torch.nn.Parameter:
    """[antennas, atoms]: two angles for each antenna, on `rings` that are evenly spaced in 1/r."""
    angles, nearest = torch.linspace(-1, 1, 2 * system.num_antennas), system.distance_range[0]
    cos_angle, inverse_distance = torch.cartesian_prod(angles, (torch.arange(rings) + 0.5) / rings / nearest).T
    atoms = nf.steering_vector(system, cos_angle, 1 / inverse_distance)[:, system.num_subcarriers // 2]
    return torch.nn.Parameter(atoms.T.contiguous())
