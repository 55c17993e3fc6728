"""Programs that use the public surface alone. write.py records their answers, and the tests run them again.

A later release may add programs here. Changing one would change the question that an earlier release answered.
"""

import dataclasses
import hashlib
import inspect
import json
import re
from functools import reduce
from pathlib import Path

import torch

import nf_torch as nf
import nf_torch.theory as theory
from nf_torch.screening.missing import with_missing_cells
from nf_torch.screening.symbols import per_user

HERE = Path(__file__).parent
MODULES = {"nf_torch": nf, "nf_torch.theory": theory}
SIZES = {"num_antennas": 64, "num_subcarriers": 8, "distance_range": (1.0, 10.0)}
SYSTEM = nf.System(**SIZES)
PANEL_SIZES = {"num_subcarriers": 8, "distance_range": (0.5, 3.0)}
PANEL = nf.System.panel(8, 8, **PANEL_SIZES)
DUAL_PANEL = nf.System.panel(4, 8, polarisations=2, **PANEL_SIZES)
MOVING = nf.System(**SIZES, snapshot_times=(0, 0, 2e-3, 2e-3, 4e-3, 4e-3), snapshot_port=(0, 1) * 3)
WIDE = nf.System(**SIZES | {"num_subcarriers": 24}, bandwidth=40e6)
DOUBLE = torch.complex128
ARRAY_ERRORS = {"gain_error": 0.1, "phase_error": 0.3}
DISPERSIVE_ERRORS = ARRAY_ERRORS | {"timing_error": 1e-9, "response_error": 0.1}


def plain(value):
    """`value` as JSON returns it, and a function without its address."""
    return json.loads(json.dumps(value, default=lambda each: re.sub(r" at 0x\w+", "", str(each))))


def find(name):
    """The object called, say, nf_torch.theory:Bound or nf_torch:Scenario.draw."""
    module, _, path = name.partition(":")
    return reduce(getattr, path.split("."), MODULES[module])


def arguments(function):
    """Each argument as {name, kind}, and its default if it has one."""
    return [
        {"name": each.name, "kind": each.kind.name}
        | ({} if each.default is each.empty else {"default": plain(each.default)})
        for each in inspect.signature(function).parameters.values()
    ]


def fields(data_class):
    return [field.name for field in dataclasses.fields(data_class) if not field.name.startswith("_")]


def leaves(config, prefix=""):
    """A nested config as {dotted key: value}."""
    found = {}
    for key, value in config.items():
        found |= leaves(value, f"{prefix}{key}.") if isinstance(value, dict) and value else {prefix + key: value}
    return found


def overrides(values):
    """{dotted key: value} as a command line."""

    def text(value):
        if isinstance(value, dict):
            return "{" + ",".join(f"{key}:{text(item)}" for key, item in value.items()) + "}"
        if isinstance(value, list | tuple):
            return f"[{','.join(map(text, value))}]"
        return "'" + value.replace("'", "\\'") + "'" if isinstance(value, str) else json.dumps(value)

    return [f"{key}={text(value)}" for key, value in values.items()]


def contents(path):
    """All that a data file holds, with a hash in place of each array."""

    def digest(tensor):
        values = tensor.to(DOUBLE).numpy(force=True) + 0  # Adding 0 drops the sign of a zero.
        return f"{list(tensor.shape)} {hashlib.sha256(values.tobytes()).hexdigest()[:16]}"

    data = nf.load_data(path)
    pilots = data.pilots()
    identity = torch.eye(data.system.num_antennas, dtype=torch.complex64).repeat(len(pilots.flat()), 1, 1)
    system = ("num_antennas", "carrier_frequency", "spacing", "beam_squint", "distance_range")
    system += ("antenna_positions", "array_normal", "antenna_polarisation", "snapshot_times", "snapshot_port")
    covariance = pilots.noise_covariance
    return plain(
        {
            "trials": len(data),
            "h": digest(data.channels()),
            "y": digest(pilots.y),
            "second_y": digest(data.pilots(1, 2).y),
            "front_end": digest(pilots.flat().front_end.measure(identity)),
            "noise_variance": pilots.noise_variance.tolist(),
            "noise_covariance": None if covariance is None else covariance.real[..., :2, :4].round(decimals=7).tolist(),
            "position": data.position.double().round(decimals=4).tolist(),
            "offsets": list(data.system.offsets),
        }
        | {name: getattr(data.system, name) for name in system}
    )


def _tensors(batch):
    values = {name: getattr(batch, name) for name in fields(batch)}
    return {name: value for name, value in values.items() if isinstance(value, torch.Tensor)}


def _simulate(front_end=nf.TwoSubarrays, snr_db=20, system=SYSTEM, noise_at="measurements", **scenario):
    channels = nf.Scenario(2, **scenario).draw(system, 4, 3, dtype=DOUBLE)
    return channels, front_end(system, 32).observe(channels.h, snr_db, 3, noise_at=noise_at)


def _drawn_channels(scenario, **options):
    channels = nf.Scenario(2, **scenario).draw(SYSTEM, 2, 5, **options)
    return {"h": channels.h, "position": channels.paths.position} | _tensors(channels.paths)


def _drawn_pilots(front_end, **options):
    pilots = front_end.observe(nf.Scenario().draw(SYSTEM, 3, 5).h, 0, 7, **options)
    return _tensors(pilots) | {"back_projected": pilots.front_end.back_project(pilots.y)}


def _estimate(estimator, snr_db=20, front_end=nf.TwoSubarrays, **options):
    channels, pilots = _simulate(front_end, snr_db, estimator.system, **options)
    estimate = estimator(pilots, channels.paths) if isinstance(estimator, nf.GenieLS) else estimator(pilots)
    scores = {"nmse": nf.nmse(estimate.h, channels.h), "nmse_db": nf.nmse_db(estimate.h, channels.h)}
    return _tensors(estimate) | scores


def _system():
    names = ("wavelength", "spacing", "aperture", "offsets", "occupied_bandwidth", "wavenumber", "inverse_range")
    return {name: getattr(SYSTEM, name) for name in names}


def _theory():
    channels, pilots = _simulate()
    u, r = channels.paths.cos_angle.flatten(), channels.paths.distance.flatten()
    return _tensors(theory.cramer_rao_bound(pilots, channels.paths)) | {
        "steering_vector": nf.steering_vector(SYSTEM, u, r),
        "column_correlation": theory.column_correlation(SYSTEM, u, r, u + 0.01, r + 1),
        "dictionary_coherence": theory.dictionary_coherence(SYSTEM, u, r),
        "epsilon_d": theory.epsilon_d(SYSTEM, 1 / r),
        "epsilon_w": theory.epsilon_w(SYSTEM, 1 / r),
        "regions": [theory.fresnel_distance(SYSTEM), theory.fraunhofer_distance(SYSTEM)],
        "interference_ratio": theory.interference_ratio(nf.DLOMP(SYSTEM, 2), pilots, channels.paths),
        "rip_bound": theory.rip_bound(0.1, 2),
        "dlomp_cost": [theory.dlomp_cost(64, 32, 2).dictionary_entries, theory.dlomp_cost(64, 32, 2).operations],
        "pomp_cost": [theory.pomp_cost(64, 32, 2, 99).dictionary_entries, theory.pomp_cost(64, 32, 2, 99).operations],
    }


def _coloured_pilots():
    pilots = _simulate(nf.Hybrid, noise_at="antennas")[1]
    return {"y": pilots.y, "noise_variance": pilots.noise_variance, "noise_covariance": pilots.noise_covariance}


def _unfolded(release, num_paths):
    return nf.load_checkpoint(release / "dlomp_unfolded.ckpt", SYSTEM, num_paths)


def network(release, name):
    """An `Unrolled` network with the weights that the release shipped."""
    denoiser, settings = {
        "lista": (nf.SoftThreshold(SYSTEM, "polar"), {"iteration": "ista", "num_layers": 8, "shared": False}),
        "ldamp": (nf.CNN(SYSTEM), {"iteration": "amp", "shared": False}),
        "oamp_net": (nf.CNN(SYSTEM), {}),
    }[name]
    return nf.load_checkpoint(release / f"{name}.ckpt", into=nf.Unrolled(SYSTEM, denoiser, **settings))


def _received(combs):
    """Two users' channels, and the pilots that arrive if they send on their own `combs`, or else on cyclic shifts."""
    h = nf.Scenario(2).draw(WIDE, 8, 3).h
    index, user = torch.arange(24), torch.arange(2)[:, None, None]
    symbols = torch.exp(-1j * torch.pi * index**2 / 24) * (index % 2 == user if combs else (-1) ** (user * index))
    sent = (symbols[:, 0, :, None] * h.unflatten(0, (4, 2))).sum(1)
    pilots = nf.FullArray(WIDE).observe(sent, 20, 3)
    return h, nf.Pilots(pilots.y, pilots.front_end, pilots.noise_variance, pilot_symbols=symbols)


# Each takes a release's folder, and must always give the same numbers.
FIXED = {
    "system": lambda _: _system(),
    "theory": lambda _: _theory(),
    "draw": lambda _: _drawn_channels({}),
    "draw_later_trials": lambda _: _drawn_channels({"max_excess_distance": 40}, first_trial=9, stream="training"),
    "draw_fading": lambda _: _drawn_channels({"independent_gains": True}, stream="validation"),
    "draw_array_errors": lambda _: _drawn_channels(ARRAY_ERRORS | {"array_seed": 2}),
    "observe_two_subarrays": lambda _: _drawn_pilots(nf.TwoSubarrays(SYSTEM, 32, 20)),
    "observe_full": lambda _: _drawn_pilots(nf.FullArray(SYSTEM), stream="validation"),
    "observe_selection": lambda _: _drawn_pilots(nf.RandomSelection(SYSTEM, 32), first_trial=9, stream="training"),
    "observe_hybrid": lambda _: _drawn_pilots(nf.Hybrid(SYSTEM, 32)),
    "observe_shared_hybrid": lambda _: _drawn_pilots(nf.Hybrid(SYSTEM, 32, False)),
    "dlomp": lambda _: _estimate(nf.DLOMP(SYSTEM, 2)),
    "dlomp_auto": lambda _: _estimate(nf.DLOMP(SYSTEM), 5),
    "dlomp_literal": lambda _: _estimate(
        nf.DLOMP(SYSTEM, 2, interpolate_peaks=False, joint_gains=False, track_peak=False)
    ),
    "dlomp_refined": lambda _: _estimate(nf.Refined(nf.DLOMP(SYSTEM, 2))),
    "dlomp_unfolded": lambda release: _estimate(_unfolded(release, 2)),
    "dlomp_unfolded_auto": lambda release: _estimate(_unfolded(release, "auto"), -3),
    "pomp_uniform": lambda _: _estimate(nf.PolarOMP(SYSTEM, 2)),
    "pomp_nonuniform": lambda _: _estimate(nf.PolarOMP(SYSTEM, 2, sampling="nonuniform"), front_end=nf.Hybrid),
    "omp_farfield": lambda _: _estimate(nf.PolarOMP(SYSTEM, 2, sampling="far_field"), front_end=nf.RandomSelection),
    "ls": lambda _: _estimate(nf.LeastSquares(SYSTEM), front_end=nf.Hybrid),
    "genie_ls": lambda _: _estimate(nf.GenieLS(SYSTEM)),
    "draw_panel": lambda _: {"h": nf.Scenario(2).draw(DUAL_PANEL, 2, 5).h},
    "draw_dispersive_errors": lambda _: _drawn_channels(DISPERSIVE_ERRORS),
    "draw_clustered": lambda _: {"h": nf.Clustered().draw(SYSTEM, 2, 5).h},
    "draw_partly_visible": lambda _: {"h": nf.PartlyVisible().draw(PANEL, 2, 5).h},
    "observe_noise_at_antennas": lambda _: _coloured_pilots(),
    "pomp_panel": lambda _: _estimate(nf.PolarOMP(PANEL, 2, distance_step=0.5), front_end=nf.RandomSelection),
    "genie_ls_dual_panel": lambda _: _estimate(nf.GenieLS(DUAL_PANEL), front_end=nf.RandomSelection),
    "pomp_coloured": lambda _: _estimate(nf.PolarOMP(SYSTEM, 2), front_end=nf.Hybrid, noise_at="antennas"),
    "lmmse": lambda _: _estimate(nf.LMMSE(SYSTEM, 64).fit(nf.Scenario(2)), front_end=nf.RandomSelection),
    "draw_snapshots": lambda _: {"h": nf.Scenario(2, speed=2.0).draw(MOVING, 2, 5).h},
    "draw_clustered_snapshots": lambda _: {"h": nf.Clustered(speed=2.0).draw(MOVING, 2, 5).h},
    "ls_snapshots": lambda _: _estimate(nf.LeastSquares(MOVING), front_end=nf.RandomSelection, speed=2.0),
    "dlomp_snapshots": lambda _: _estimate(nf.DLOMP(MOVING, 2), speed=2.0),
    "lista": lambda release: _estimate(network(release, "lista"), front_end=nf.RandomSelection),
    "oamp_net": lambda release: _estimate(network(release, "oamp_net"), front_end=nf.Hybrid),
    "observe_per_user": lambda _: _tensors(per_user(_received(combs=True)[1])),
}


@torch.no_grad()
def fixed_answer(name, release):
    """Each result's shape and 24 or so of its numbers, spread over all axes. Complex ones are [real, imaginary]."""
    answer = {}
    for key, value in FIXED[name](release).items():
        tensor = value if isinstance(value, torch.Tensor) else torch.tensor(value, dtype=torch.float64)
        sample = tensor.flatten()[:: tensor.numel() // 24 | 1]
        sample = torch.view_as_real(sample.resolve_conj()) if sample.is_complex() else sample
        numbers = [float(f"{number:.8g}") for number in sample.flatten().tolist()]
        answer[key] = {"shape": list(tensor.shape), "numbers": numbers}
    return answer


# The coherent estimator may improve. Each gives it, a front end, and options of `_simulate`; the paths are points.
COHERENT = {
    "two_subarrays": lambda _: (nf.CoherentDLOMP(SYSTEM, 2), nf.TwoSubarrays, {}),
    "hybrid_auto": lambda _: (nf.CoherentDLOMP(SYSTEM), nf.Hybrid, {}),
    "checkpoint": lambda release: (
        nf.load_checkpoint(release / "dlomp_coherent_unfolded.ckpt", SYSTEM, 2),
        nf.RandomSelection,
        {},
    ),
    "calibration": lambda release: (
        nf.load_checkpoint(release / "calibration.ckpt", SYSTEM, 2),
        nf.RandomSelection,
        ARRAY_ERRORS,
    ),
    "dispersive_calibration": lambda release: (
        nf.load_checkpoint(release / "dispersive_calibration.ckpt", SYSTEM, 2),
        nf.RandomSelection,
        DISPERSIVE_ERRORS,
    ),
    "panel": lambda _: (nf.CoherentDLOMP(PANEL, 2), nf.RandomSelection, {}),
    "dual_panel": lambda release: (
        nf.load_checkpoint(release / "dlomp_coherent_unfolded.ckpt", DUAL_PANEL, 2),
        nf.RandomSelection,
        {},
    ),
    "coloured": lambda _: (nf.CoherentDLOMP(SYSTEM, 2), nf.Hybrid, {"noise_at": "antennas"}),
}


@torch.no_grad()
def coherent_answer(name, release):
    """The NMSE, and the two paths of each trial in order of angle."""
    estimator, front_end, errors = COHERENT[name](release)
    channels, pilots = _simulate(front_end, 30, estimator.system, **errors)
    estimate = estimator(pilots)
    order = estimate.cos_angle[:, :2].argsort(1)
    paths = {key: getattr(estimate, key).gather(1, order).tolist() for key in ("cos_angle", "distance", "delay")}
    return {"nmse_db": float(nf.nmse_db(estimate.h, channels.h)), "num_paths": estimate.num_paths.tolist(), **paths}


# The diffuse stage with a release's weights, and with none. Each gives the estimator and its front end.
DIFFUSE = {
    "classical": lambda _: (nf.CoherentDLOMP(SYSTEM), nf.RandomSelection),
    "checkpoint": lambda release: (nf.load_checkpoint(release / "dlomp_coherent_unfolded.ckpt", SYSTEM), nf.Hybrid),
    "checkpoint_on_a_panel": lambda release: (
        nf.load_checkpoint(release / "dlomp_coherent_unfolded.ckpt", PANEL),
        nf.RandomSelection,
    ),
    "behind_pomp": lambda release: (
        nf.WithDiffuse(nf.PolarOMP(SYSTEM, 2), nf.load_checkpoint(release / "dlomp_coherent_unfolded.ckpt", SYSTEM)),
        nf.RandomSelection,
    ),
}


@torch.no_grad()
def diffuse_answer(name, release):
    """The mean of the trials' NMSE in dB, on clustered channels."""
    estimator, front_end = DIFFUSE[name](release)
    h = nf.Clustered().draw(estimator.system, 32, 3).h
    return float(10 * nf.nmse(estimator(front_end(estimator.system, 32).observe(h, 15, 3)).h, h).log10().mean())


def _scored(estimator, scenario, front_end=nf.RandomSelection, trials=16):
    h = scenario.draw(estimator.system, trials, 3).h
    return estimator(front_end(estimator.system, 32).observe(h, 15, 3)).h, h


def _shipped(release, system):
    return nf.load_checkpoint(release / "dlomp_coherent_unfolded.ckpt", system)


def _users(estimator):
    h, pilots = _received(combs=False)
    return estimator(per_user(pilots)).h, h


def _masked(estimator):
    h = nf.Scenario(2).draw(WIDE, 16, 3).h
    missing = torch.rand(24, 64, generator=torch.Generator().manual_seed(3)) < 0.25
    pilots = nf.FullArray(WIDE).observe(h, 15, 3)
    return with_missing_cells(pilots.with_y(pilots.y.masked_fill(missing, 9)), missing, estimator).h, h


# Each gives an estimate that may improve, and the true channel.
IMPROVING = {
    "snapshots_paths": lambda _: _scored(nf.CoherentDLOMP(MOVING), nf.Scenario(2, speed=2.0)),
    "snapshots_clusters": lambda release: _scored(_shipped(release, MOVING), nf.Clustered(speed=0.5)),
    "snapshots_network": lambda release: _scored(
        nf.load_checkpoint(release / "oamp_net.ckpt", into=nf.Unrolled(MOVING, nf.CNN(MOVING))), nf.Clustered(speed=0.5)
    ),
    "site": lambda release: _scored(nf.load_checkpoint(release / "site.ckpt"), nf.LaplacianClusters()),
    "per_user": lambda _: _users(nf.CoherentDLOMP(WIDE)),
    "per_user_ls": lambda _: _users(nf.LeastSquares(WIDE)),
    "with_missing_cells": lambda _: _masked(nf.CoherentDLOMP(WIDE)),
    "with_missing_cells_ls": lambda _: _masked(nf.LeastSquares(WIDE)),
}


@torch.no_grad()
def improving_answer(name, release):
    """The mean of the trials' NMSE in dB."""
    return float(10 * nf.nmse(*IMPROVING[name](release)).log10().mean())
