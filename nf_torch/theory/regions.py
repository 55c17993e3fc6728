"""The ends of the radiating near field. As in the paper, the aperture D is N d."""

from nf_torch.physics.system import System


def fresnel_distance(system: System) -> float:
    """(D⁴ / 8λ)^⅓, in metres: where the radiating near field begins."""
    return ((system.num_antennas * system.spacing) ** 4 / (8 * system.wavelength)) ** (1 / 3)


def fraunhofer_distance(system: System) -> float:
    """2 D² / λ, in metres: where the far field begins."""
    return 2 * (system.num_antennas * system.spacing) ** 2 / system.wavelength
