"""The paper's theory, and the Cramér-Rao bound. `__all__` is the public surface."""

from nf_torch.theory.bound import Bound, cramer_rao_bound
from nf_torch.theory.coherence import column_correlation, dictionary_coherence, epsilon_d, epsilon_w
from nf_torch.theory.cost import Cost, dlomp_cost, pomp_cost
from nf_torch.theory.recovery import interference_ratio, rip_bound
from nf_torch.theory.regions import fraunhofer_distance, fresnel_distance

__all__ = [
    "Bound",
    "Cost",
    "column_correlation",
    "cramer_rao_bound",
    "dictionary_coherence",
    "dlomp_cost",
    "epsilon_d",
    "epsilon_w",
    "fraunhofer_distance",
    "fresnel_distance",
    "interference_ratio",
    "pomp_cost",
    "rip_bound",
]
