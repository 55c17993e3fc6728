"""Builds the `link` task from its config."""

from dataclasses import fields
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from nf_torch.channels.tr38901.far_field import check_installed
from nf_torch.cli.build import PRECISIONS, build_device, build_snrs
from nf_torch.cli.config import Config, as_list, check_keys, group_option
from nf_torch.cli.contenders import build_estimator
from nf_torch.errors import InputError, check_choice, check_count
from nf_torch.estimators.sbl_net import SBLNet
from nf_torch.evaluation.link import Link, Receiver
from nf_torch.evaluation.sweep import Step
from nf_torch.files.checkpoint import read_checkpoint
from nf_torch.interop.sionna_estimator import COHERENT, SionnaEstimator, shipped_name
from nf_torch.interop.sionna_lmmse import JointLMMSE, SequentialLMMSE
from nf_torch.interop.sionna_uplink import Uplink, UplinkSettings
from nf_torch.physics.system import System

LINK_DEFAULT = "link_default"
BASELINES = {
    "true_channel": lambda uplink: None,
    "lmmse": lambda uplink: SequentialLMMSE(uplink.resource_grid, uplink.covariances),
    "lmmse_joint": lambda uplink: JointLMMSE(uplink.resource_grid, uplink.covariances),
    "ls": Uplink.least_squares,
}


def _section(config: Config, system: System) -> Config:
    """The estimator's settings, with `link_default` resolved."""
    section, checkpoint = dict(config["estimator"]), config["checkpoint"]
    if section["name"] == LINK_DEFAULT:
        is_changed = section != group_option("estimator", LINK_DEFAULT, config) | {"name": LINK_DEFAULT}
        name = shipped_name(system)
        if checkpoint not in (None, "none"):
            name = SBLNet.kind if read_checkpoint(str(checkpoint)).get("module") == SBLNet.__name__ else COHERENT
        section = (
            section | {"name": COHERENT} if is_changed else group_option("estimator", name, config) | {"name": name}
        )
    return section if checkpoint is None else section | {"checkpoint": checkpoint}


def _on(device: torch.device, receiver: Receiver | None) -> Receiver | None:
    """`receiver` at work on this `device`, for slots that are simulated on the CPU."""
    if receiver is None or device.type == "cpu":
        return receiver

    def moved(y: Tensor, no: float) -> tuple[Tensor, Tensor]:
        h_hat, err_var = receiver(y.to(device), no)
        return h_hat.cpu(), err_var.cpu()

    return moved


def _task(config: Config, settings: UplinkSettings, device: torch.device) -> Link:
    uplink, names = Uplink(settings, config["seed"], config["precision"]), []

    def build(system: System) -> nn.Module:
        name, estimator = build_estimator(_section(config, system), system, config["num_paths"] or "auto")
        names.append(name)
        return estimator.eval()

    ours = SionnaEstimator(uplink.resource_grid, uplink.array, settings.carrier_frequency, estimator=build)
    receivers = {names[0]: _on(device, ours)}
    for name in as_list(config["baselines"]):
        baseline = BASELINES[name](uplink)
        receivers[name] = baseline if name == "ls" else _on(device, baseline)  # Sionna's own stays with the slots.
    return Link(uplink, receivers, config["trials"])


def link_step(config: Config, labels: dict[str, Any]) -> tuple[Step, UplinkSettings]:
    """One step, with its settings checked before Sionna is imported."""
    if config["trials"] is None:
        raise InputError("task=link needs trials, and baselines of its own; start from experiment=link.")
    if config["data"]["path"] is not None:
        raise InputError("task=link draws its own channels; leave out data.path.")
    if config["distance"] is not None:
        raise InputError("task=link places its own users; leave out distance.")
    settings = UplinkSettings(**check_keys("link", config["link"], [each.name for each in fields(UplinkSettings)]))
    for name in as_list(config["baselines"]):
        check_choice("a baseline of task=link", name, BASELINES)
    check_count("seed", config["seed"], 0)
    check_choice("precision", config["precision"], PRECISIONS)
    device = build_device(config["device"])
    check_installed()
    snrs, slots = build_snrs("snr_db", config["snr_db"]), check_count("trials", config["trials"])
    return Step(labels, snrs, slots, partial(_task, config, settings, device)), settings
