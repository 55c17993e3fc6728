"""`evaluate.py experiment=benchmarks`: the files of conf/benchmark as the steps of a run."""

from functools import partial
from pathlib import Path

from torch import nn

from nf_torch.cli.build import build_source, instantiate
from nf_torch.cli.config import Composer, Config, as_list, check_keys, group_option
from nf_torch.errors import InputError, check_choice, check_flag
from nf_torch.evaluation.published import NOISE_CONVENTIONS, AgainstPeer, Peer
from nf_torch.evaluation.sources import Source
from nf_torch.evaluation.sweep import Step
from nf_torch.files.checkpoint import load_checkpoint

ESTIMATOR = "dlomp_coherent_unfolded"
DEFINITION_KEYS = ("law", "noise", "trials", "peer")
# What a benchmark takes from the run's config, and what its law fixes or leaves unused.
SHARED_KEYS = ("seed", "precision", "device", "overwrite")
FIXED_KEYS = (
    "system",
    "scenario",
    "front_end",
    "noise_at",
    "snr_db",
    "data",
    "estimator",
    "baselines",
    "checkpoint",
    "sweep",
    "task",
    "studies",
    "num_paths",
    "screening",
    "estimates",
    "export",
    "distance",
)


def definitions(config: Config) -> Config:
    """The file of each benchmark that the config names."""
    found = {str(name): group_option("benchmark", name, config) for name in as_list(config["benchmarks"])}
    for name, definition in found.items():
        check_keys(f"benchmark.{name}", definition, (*DEFINITION_KEYS, "site_prior"))
        if missing := [key for key in DEFINITION_KEYS if key not in definition]:
            raise InputError(f"The benchmark {name} lacks {missing[0]}; add it to its file.")
        check_choice(f"benchmark.{name}.noise", definition["noise"], NOISE_CONVENTIONS)
        check_flag(f"benchmark.{name}.site_prior", definition.get("site_prior", True))
    return found


def learn_prior(law: Config, set_up: Config, folder: Path) -> Path:
    """The checkpoint with the law's site prior. One that `folder` holds of this `set_up` is not learned again."""
    from nf_torch.cli.site import learn_site_job  # Slow to import.

    learn_site_job(law, set_up, folder)
    return folder / "best.ckpt"


def _task(law: Config, definition: Config, source: Source, peer: Peer, folder: Path) -> AgainstPeer:
    set_up = {"law": definition["law"], **{key: law[key] for key in ("seed", "site", "estimator")}}
    checkpoints = {"shipped": ESTIMATOR}
    if definition.get("site_prior", True):
        checkpoints["site_prior"] = str(learn_prior(law, set_up, folder))
    estimators: dict[str, nn.Module] = {
        name: load_checkpoint(path, source.system).to(source.device).eval() for name, path in checkpoints.items()
    }
    return AgainstPeer(source, definition["noise"], peer, estimators)


def _step(name: str, definition: Config, config: Config, folder: Path) -> Step:
    law = Composer("evaluate", [f"estimator={ESTIMATOR}", *map(str, as_list(definition["law"]))]).compose()
    law |= {key: config[key] for key in SHARED_KEYS}
    law["trials"] = definition["trials"] if config["trials"] is None else config["trials"]
    law["site"] = {key: value for key, value in config["site"].items() if value is not None}
    section = check_keys(f"benchmark.{name}.peer", definition["peer"])
    peer = instantiate(f"benchmark.{name}.peer", section | {"_target_": f"{Peer.__module__}.Peer"})
    source = build_source(law)
    source.trials(0, 1)  # A mistake in the last law should not wait for the first to finish.
    build = partial(_task, law, definition, source, peer, folder / name)
    return Step({"benchmark": name}, list(peer.nmse_db), source.num_trials, build)


def benchmark_steps(composer: Composer, config: Config, folder: Path) -> list[Step]:
    """One step for each benchmark, whose SNRs share its prior. The config gains their `definitions`, for resuming."""
    if typed := [key for key in FIXED_KEYS if composer.sets(key)]:
        raise InputError(f"A benchmark fixes its own set-up, so {typed[0]} would do nothing; leave it out.")
    config["definitions"] = definitions(config)
    return [_step(name, definition, config, folder) for name, definition in config["definitions"].items()]
