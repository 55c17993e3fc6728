"""Paths that a trial's snapshots share: they are sought on one snapshot, the anchor, and then fitted to all."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.estimators.coherent.newton import Newton
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import holds_channel
from nf_torch.fitting.support import Support
from nf_torch.tensors import energy, pick, principal_axes, where_true

# The places are already close to their minimum, so a few Gauss-Newton steps on all snapshots do.
STEPS = 3


def anchor_of(observation: Observation, signal: Tensor) -> Observation:
    """The one snapshot of `signal` [batch, subcarriers, measurements] on which the paths have their highest SNR.

    That is the principal component over the snapshots if they all measure alike, and otherwise the strongest.
    """
    if observation.num_snapshots == 1:
        return observation if signal is observation.signal else observation.with_signal(signal)
    each, trials = observation.split(signal), torch.arange(len(observation), device=signal.device)
    strongest = energy(each.detach(), 2).argmax(1)
    alike = ~observation.changing
    if (precision := observation.precision) is not None:
        alike &= (precision == precision[:, :1]).flatten(1).all(1)
    rows = each.flatten(2)
    principal = principal_axes(rows)[..., -1:].mH @ rows
    y = torch.where(alike[:, None, None], principal.view_as(each[:, 0]), pick(each, strongest))
    return replace(observation.flat[observation.num_snapshots * trials + strongest], y=y[:, None], trials=trials)


def on_all_snapshots(
    observation: Observation,
    anchor: Observation,
    found: Fit,
    newton: Newton,
    search: Callable[[Observation], Fit],
    most: int,
) -> Fit:
    """The paths `found` on the `anchor`, fitted to `observation.flat` with one place and a gain for each snapshot.

    A path may be too weak on the anchor. So where the residual is noise there, but not over all snapshots, `search`
    looks for more paths in the latter. The strongest `most` paths are kept.
    """
    if observation.num_snapshots == 1:
        return found

    def shared(part: Observation, support: Support) -> Fit:
        return newton.refit(part.flat, support.map(part.repeated), STEPS, snapshots=part.num_snapshots)

    fit = shared(observation, found.support)
    trials = where_true(holds_channel(observation, fit.residual) & ~holds_channel(anchor, found.residual))
    if len(trials) == 0 or not isinstance(found.support.gains, CoherentGains):
        return fit
    part, entries = observation[trials], observation.entries(trials)
    more = search(anchor_of(part, fit.residual[entries])).support
    both = shared(part, Support.cat([fit.support[entries][:: part.num_snapshots], more], 1))
    if both.support.slots > most:
        strongest = both.trimmed(part.pooled(both.path_energy)).support[:: part.num_snapshots]
        both = shared(part, strongest.map(lambda values: values[:, :most]))
    return fit.put(entries, both)
