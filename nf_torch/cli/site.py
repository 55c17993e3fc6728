"""`train.py experiment=site`."""

from dataclasses import fields
from pathlib import Path

from nf_torch.cli.build import build_source
from nf_torch.cli.config import Config, check_keys, output_folder
from nf_torch.errors import InputError, check_flag
from nf_torch.files.checkpoint import describe, read_checkpoint, write_checkpoint
from nf_torch.physics.system import System
from nf_torch.training.site import learn_site
from nf_torch.training.site_settings import SiteSettings
from nf_torch.unfolding.trained_range import TrainedRange, settings_of


def _trained_range(system: System) -> TrainedRange:
    """The prior serves every front end and narrower band, and warns of none."""
    seen = settings_of(system, system.num_antennas)
    seen |= {"num_measurements": [1, system.num_antennas], "num_subcarriers": [1, system.num_subcarriers]}
    return TrainedRange({name: (min(ends), max(ends)) for name, ends in seen.items()})


def learn_site_job(config: Config, set_up: Config, folder: Path | None = None) -> None:
    """Learn the prior, and write it with the estimator's weights to best.ckpt in `folder`, by default the job's."""
    if config["estimator"].get("_target_") != "nf_torch.CoherentDLOMP" or config["estimator"]["mode"] != "unfolded":
        raise InputError("A site's prior is learned for one estimator; use estimator=dlomp_coherent_unfolded.")
    if (device := config.get("trainer", {}).get("accelerator", "cpu")) not in ("auto", "cpu"):
        raise InputError(f"A site's prior is learned on the CPU, not on {device}; leave out trainer.accelerator.")
    settings = SiteSettings(**check_keys("site", config["site"], [field.name for field in fields(SiteSettings)]))
    source = build_source({**config, "trials": None, "precision": "single", "device": "cpu"})
    folder = folder or output_folder(config)
    best = folder / "best.ckpt"
    if best.exists() and not check_flag("overwrite", config["overwrite"]):
        if read_checkpoint(best)["training"] == set_up:
            return print(f"The run in {folder} has finished already.")
        raise InputError(
            f"{folder} holds the best.ckpt of another run; choose a new output_dir, or add overwrite=true."
        )
    for stale in folder.glob("tensorboard/site/events.out.*"):
        stale.unlink()
    estimator = learn_site(
        source, settings, folder, None if config["checkpoint"] is None else str(config["checkpoint"])
    )
    assert estimator.site_prior is not None
    content = describe(estimator, source.system, set_up, _trained_range(source.system), estimator.site_prior.scores)
    write_checkpoint(content, best)
    print(f"best.ckpt and TensorBoard events are in {folder}")
