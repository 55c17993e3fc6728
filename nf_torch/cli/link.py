"""Builds the `link` task from its config."""

from dataclasses import fields
from functools import partial
from typing import Any

from torch import nn

from nf_torch.channels.tr38901.far_field import check_installed
from nf_torch.cli.build import PRECISIONS, build_snrs
from nf_torch.cli.config import Config, as_list, check_keys
from nf_torch.cli.contenders import build_estimator
from nf_torch.errors import InputError, check_choice, check_count
from nf_torch.evaluation.link import Link, Receiver
from nf_torch.evaluation.sweep import Step
from nf_torch.interop.sionna_estimator import SionnaEstimator
from nf_torch.interop.sionna_lmmse import JointLMMSE, SequentialLMMSE
from nf_torch.interop.sionna_uplink import Uplink, UplinkSettings
from nf_torch.physics.system import System

BASELINES = {
    "true_channel": lambda uplink: None,
    "lmmse": lambda uplink: SequentialLMMSE(uplink.resource_grid, uplink.covariances),
    "lmmse_joint": lambda uplink: JointLMMSE(uplink.resource_grid, uplink.covariances),
    "ls": Uplink.least_squares,
}


def _task(config: Config, settings: UplinkSettings) -> Link:
    uplink, names = Uplink(settings, config["seed"], config["precision"]), []

    def build(system: System) -> nn.Module:
        section = {"checkpoint": config["checkpoint"], **config["estimator"]}
        name, estimator = build_estimator(section, system, config["num_paths"] or "auto")
        names.append(name)
        return estimator.eval()

    ours = SionnaEstimator(uplink.resource_grid, uplink.array, settings.carrier_frequency, estimator=build)
    receivers: dict[str, Receiver | None] = {names[0]: ours}
    receivers |= {name: BASELINES[name](uplink) for name in as_list(config["baselines"]) if name not in receivers}
    return Link(uplink, receivers, config["trials"])


def link_step(config: Config, labels: dict[str, Any]) -> tuple[Step, UplinkSettings]:
    """One step, with its settings checked before Sionna is imported."""
    if config["trials"] is None:
        raise InputError("task=link needs trials, and baselines of its own; start from experiment=link.")
    if config["data"]["path"] is not None:
        raise InputError("task=link draws its own channels; leave out data.path.")
    settings = UplinkSettings(**check_keys("link", config["link"], [each.name for each in fields(UplinkSettings)]))
    for name in as_list(config["baselines"]):
        check_choice("a baseline of task=link", name, BASELINES)
    check_count("seed", config["seed"], 0)
    check_choice("precision", config["precision"], PRECISIONS)
    check_installed()
    snrs, slots = build_snrs("snr_db", config["snr_db"]), check_count("trials", config["trials"])
    return Step(labels, snrs, slots, partial(_task, config, settings)), settings
