"""Near-field channel estimation for very large antenna arrays. `__all__` is the public surface."""

from nf_torch.channels.base import ChannelModel
from nf_torch.channels.clusters import Clustered
from nf_torch.channels.laws.cdl import CDL
from nf_torch.channels.laws.independent_sources import IndependentSources
from nf_torch.channels.laws.laplacian import LaplacianClusters
from nf_torch.channels.laws.near_paths import PreferredDirections
from nf_torch.channels.laws.ray_clusters import RayClusters
from nf_torch.channels.partly_visible import PartlyVisible
from nf_torch.channels.paths import Channels, Paths
from nf_torch.channels.points import Scenario
from nf_torch.channels.tr38901 import TR38901
from nf_torch.diagnosis.dataset import DataSet, load_data
from nf_torch.errors import InputError, InputWarning, UnsupportedInput
from nf_torch.estimators.baselines.gmm import GMM
from nf_torch.estimators.baselines.hybrid_field import HybridFieldOMP
from nf_torch.estimators.baselines.least_squares import GenieLS, LeastSquares
from nf_torch.estimators.baselines.lmmse import LMMSE
from nf_torch.estimators.baselines.music import MUSIC
from nf_torch.estimators.baselines.omp import OMP
from nf_torch.estimators.baselines.polar_omp import PolarOMP
from nf_torch.estimators.baselines.refinement import Refined
from nf_torch.estimators.baselines.sbl import SBL
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.estimators.coherent.with_diffuse import WithDiffuse
from nf_torch.estimators.dlomp import DLOMP
from nf_torch.estimators.dlomp.layers import DictionaryUpdate
from nf_torch.estimators.sbl_net import SBLNet
from nf_torch.evaluation.metrics import nmse, nmse_db
from nf_torch.evaluation.pictures.call import draw_estimate
from nf_torch.files.checkpoint import load_checkpoint
from nf_torch.fitting.estimate import Estimate
from nf_torch.interop.sionna_estimator import SionnaEstimator
from nf_torch.physics.analog import BeamCodebook, Subarrays
from nf_torch.physics.architectures import FullArray, Hybrid, RandomSelection, TwoSubarrays
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.learned_combiner import LearnedCombiner
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.steering import steering_vector
from nf_torch.physics.system import System
from nf_torch.screening.stage import Screening
from nf_torch.screening.tally import ScreeningWarning
from nf_torch.unfolding.denoisers.beam_gains import BeamGains
from nf_torch.unfolding.denoisers.cnn import CNN
from nf_torch.unfolding.denoisers.soft_threshold import SoftThreshold
from nf_torch.unfolding.denoisers.subspace_gains import SubspaceGains
from nf_torch.unfolding.unrolled import Unrolled
from nf_torch.version import VERSION

__version__ = VERSION

__all__ = [
    "CDL",
    "CNN",
    "DLOMP",
    "GMM",
    "LMMSE",
    "MUSIC",
    "OMP",
    "SBL",
    "TR38901",
    "BeamCodebook",
    "BeamGains",
    "ChannelModel",
    "Channels",
    "Clustered",
    "CoherentDLOMP",
    "DataSet",
    "DictionaryUpdate",
    "Estimate",
    "FrontEnd",
    "FullArray",
    "GenieLS",
    "Hybrid",
    "HybridFieldOMP",
    "IndependentSources",
    "InputError",
    "InputWarning",
    "LaplacianClusters",
    "LearnedCombiner",
    "LeastSquares",
    "PartlyVisible",
    "Paths",
    "Pilots",
    "PolarOMP",
    "PreferredDirections",
    "RandomSelection",
    "RayClusters",
    "Refined",
    "SBLNet",
    "Scenario",
    "Screening",
    "ScreeningWarning",
    "SionnaEstimator",
    "SoftThreshold",
    "Subarrays",
    "SubspaceGains",
    "System",
    "TwoSubarrays",
    "Unrolled",
    "UnsupportedInput",
    "WithDiffuse",
    "draw_estimate",
    "load_checkpoint",
    "load_data",
    "nmse",
    "nmse_db",
    "steering_vector",
]
