"""Hybrid-field OMP: one dictionary for the far paths, and another for the near ones."""

from dataclasses import replace

import torch

from nf_torch.channels.points import near_count
from nf_torch.errors import check_count
from nf_torch.estimators.baselines.polar_omp import PolarOMP
from nf_torch.estimators.pursuit import Detection, PathCount, Pursuit
from nf_torch.fitting.fit import Fit, fit_gains, noise_ridge
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import energy, inverse_energy, safe_divisor

# The residual's principal components that shortlist the columns; see `PolarOMP`.
COMPONENTS = 8


class HybridFieldOMP(Pursuit):
    r"""HF-OMP (Wei and Dai, 2022): OMP over plane waves F for the far paths, then over a polar dictionary W.

    .. math::

        \hat{h}_m = F a_m + W b_m, \qquad \|a_m\|_0 = \kappa (1 - \gamma) L, \qquad \|b_m\|_0 = \kappa \gamma L

    All subcarriers m share the atoms, and the gains of both kinds are fitted together. If κ L is over half of the
    measurements, both counts shrink in proportion. With `num_paths="auto"`, each step takes the better of the two
    dictionaries' atoms, until it explains no more than noise would. A plane wave's `distance` is `inf`.

    Args:
        near_share: γ, the share of the L paths that are near.
        atoms_per_path: κ. A path between grid points leaks into several atoms.
        angle_oversampling: Angles in each dictionary, as a multiple of N.
        beta: The coherence parameter of the polar dictionary's rings.
        max_paths: "auto" takes at most κ atoms for each of these, and a third of the measurements.
        max_dictionary_mb: A larger dictionary is refused before it is allocated.
    """

    grid_based = True
    plane_waves = True

    def __init__(
        self,
        system: System,
        num_paths: PathCount = "auto",
        *,
        near_share: float = 0.5,
        atoms_per_path: int = 12,
        angle_oversampling: float = 1,
        beta: float = 2.5,
        max_paths: int = 10,
        max_dictionary_mb: float = 2048,
    ) -> None:
        super().__init__(system, num_paths, max_paths)
        self.atoms_per_path = check_count("atoms_per_path", atoms_per_path)
        self.max_paths *= self.atoms_per_path
        self.near_paths = near_count("near_share", near_share, 0 if self.num_paths == "auto" else self.num_paths)
        self.far, self.near = (
            PolarOMP(
                system,
                sampling=sampling,
                angle_oversampling=angle_oversampling,
                beta=beta,
                ring_origin="centre",
                components=COMPONENTS,
                max_dictionary_mb=max_dictionary_mb,
            )
            for sampling in ("far_field", "nonuniform")
        )

    def check(self, pilots: Pilots) -> None:
        super().check(pilots)
        self.near.check(pilots)

    def pursue(self, observation: Observation) -> Fit:
        if self.num_paths == "auto":
            return super().pursue(observation)
        support = self._atoms(observation, self.num_paths)
        return fit_gains(observation, support, noise_ridge(observation, fit_gains(observation, support)))

    @torch.no_grad()
    def _atoms(self, observation: Observation, paths: int) -> Support:
        """The far atoms and then the near ones, [trials, atoms].

        Fitting dozens of atoms anew on each subcarrier and in each step is slow. So the residual is updated by
        Gram-Schmidt, with the atoms in the middle of the band, where the dictionaries are too.
        """
        count = max(paths, min(self.atoms_per_path * paths, observation.num_measurements // 2))
        far = round(count * (paths - self.near_paths) / paths)
        residual, labels = observation.signal, observation.system.array.polarisations
        basis, found = residual[:, :0], []
        for dictionary in [self.far] * far + [self.near] * (count - far):
            found.append(dictionary.strongest(observation, residual))
            atoms = observation.atoms(found[-1].by_label(labels) if labels > 1 else found[-1])
            for atom in atoms[:, atoms.shape[1] // 2].split(1, 1):
                new = atom - atom @ basis.mH @ basis
                # An atom that the others already span leaves only rounding, which must not enter the basis.
                is_new = energy(new) > torch.finfo(atom.dtype).eps ** 0.5 * energy(atom)
                new = new * (is_new * safe_divisor(energy(new)).rsqrt())[..., None]
                basis, residual = torch.cat([basis, new], 1), residual - residual @ new.mH @ new
            residual = observation.masked(residual)
        has_pilots = observation.scale > 0
        active = None if has_pilots.all() else has_pilots[:, None].repeat(1, count)
        return replace(Support.cat(found, 1), active=active)

    @torch.no_grad()
    def detect(self, observation: Observation, fit: Fit) -> Detection:
        def best_of(dictionary: PolarOMP) -> Detection:
            found = dictionary.strongest(observation, fit.residual)
            atoms = observation.atoms(found)
            evidence = energy(observation.band.correlate(atoms, fit.residual))
            return Detection(found, evidence * inverse_energy(energy(atoms[:, 0])))

        return best_of(self.far).where_better(best_of(self.near))
