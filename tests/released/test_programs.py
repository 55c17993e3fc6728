"""A program written for a release still runs, and gets the same answers. Additions pass; nothing else does."""

import numpy as np
import pytest
import torch
import yaml
from released import programs
from released.programs import leaves, overrides

import nf_torch as nf
from nf_torch.cli.evaluate import main as evaluate_main
from nf_torch.cli.train import main as train_main
from nf_torch.files.results import LIFTED

pytestmark = pytest.mark.filterwarnings("ignore:This input is outside")
MAINS = {"evaluate": evaluate_main, "train": train_main}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
TINY = {
    **{f"system.{key}": value for key, value in programs.SIZES.items()},
    "front_end.num_measurements": 32,
    "trials": 1,
    "snr_db": [10],
    "baselines": [],
    "bounds": False,
}
SMALL_SHAPES = {"system.rows": 4, "system.columns": 8, "system.elements": 64}


WITHOUT_DELAYS = ("cdl", "laplacian", "preferred_directions")
# Options, and the options of another group that they are limited to.
NEEDS = [
    (("dlomp", "dlomp_literal", "dlomp_unfolded"), "front_end", ("two_subarrays",)),
    (("dlomp", "dlomp_literal", "dlomp_unfolded"), "system", ("default", "narrowband")),
    (("genie_ls",), "scenario", ("los",)),
    (WITHOUT_DELAYS, "system", ("narrowband",)),
    (("two_subarrays",), "system", ("default", "narrowband")),
    (("beams", "subarrays"), "system", ("default", "narrowband", "panel")),
]


def is_possible(chosen):
    return all(
        chosen.get(group, needed[0]) in needed for names, group, needed in NEEDS if set(names) & set(chosen.values())
    )


def assert_callable_as_before(released, current):
    old = {each["name"]: each for each in released}
    assert [each["name"] for each in current if each["name"] in old] == list(old), "removed, renamed or reordered"
    positional = [each["name"] for each in released if each["kind"] in POSITIONAL]
    assert [each["name"] for each in current[: len(positional)]] == positional, "a new argument must come last"
    for each in current:
        if (was := old.get(each["name"])) is None:
            assert "default" in each or each["kind"].startswith("VAR"), f"{each['name']} is new, and needs a default"
            continue
        assert each["kind"] in (was["kind"], "POSITIONAL_OR_KEYWORD" if "ONLY" in was["kind"] else None), each
        if "default" in was and (each["name"], was["default"], each.get("default")) not in LIFTED:
            assert "default" in each and each["default"] == was["default"], f"the default of {each['name']} changed"


def composed(command, name, *arguments):
    run = command(MAINS[name], "--cfg=job", *arguments)
    assert run.code == 0
    return leaves(yaml.safe_load(run.out))


def settable(keys):
    """Without output_dir, which the fixtures set."""
    return {key: value for key, value in keys.items() if key != "output_dir"}


@pytest.mark.parametrize(
    ("function", "passes"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, new=0, *, newer=0, c=2: 0, True),
        (lambda a, *, c=2: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda b=1, a=0, *, c=2: 0, False),
        (lambda a, new=0, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, new: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, b, *, c=2: 0, False),
    ],
)
def test_only_additions_count_as_compatible(function, passes):
    signatures = programs.arguments(lambda a, b=1, *, c=2: 0), programs.arguments(function)
    if passes:
        assert_callable_as_before(*signatures)
    else:
        with pytest.raises(AssertionError):
            assert_callable_as_before(*signatures)


def test_names_are_still_exported(release):
    for name in release["surface.names"]:
        module, _, short = name.partition(":")
        assert short in programs.MODULES[module].__all__ and callable(programs.find(name)), name


@pytest.mark.each("surface.arguments")
def test_arguments_keep_their_order_and_defaults(release, name, record):
    assert_callable_as_before(record, programs.arguments(programs.find(name)))


@pytest.mark.each("surface.fields")
def test_data_classes_keep_their_fields_and_properties(release, name, record):
    data_class = programs.find(name)
    fields = programs.fields(data_class)
    assert fields[: len(record)] == record
    assert set(release["surface.properties"][name]) <= {*dir(data_class), *fields}


@pytest.mark.each("surface.errors")
def test_errors_are_caught_as_before(release, name, record):
    assert set(record) <= {base.__name__ for base in programs.find(name).__mro__}


def test_estimators_keep_their_attributes():
    system = programs.SYSTEM
    dlomp, coherent, pomp = nf.DLOMP(system), nf.CoherentDLOMP(system), nf.PolarOMP(system)
    for estimator in (dlomp, coherent, pomp, nf.LeastSquares(system), nf.Refined(dlomp)):
        assert isinstance(estimator, torch.nn.Module) and estimator.system == system and estimator.memory_budget_mb > 0
    assert [(each.kind, each.mode) for each in (dlomp, coherent)] == [
        ("dlomp", "classical"),
        ("dlomp_coherent", "classical"),
    ]
    assert dlomp.grid_based and pomp.grid_based
    for name in ("dlomp", "dlomp_coherent"):
        assert nf.load_checkpoint(f"{name}_unfolded").kind == name


@pytest.mark.each("answers.fixed")
def test_draws_and_estimates_are_the_same(release, name, record):
    answer = programs.fixed_answer(name, release.folder)
    tolerance = 1e-4 if name.startswith(("draw", "observe")) else 1e-5  # Those are in single precision.
    for key, old in record.items():
        assert answer[key]["shape"] == old["shape"], key
        margin = tolerance * np.nan_to_num(np.abs(old["numbers"]), posinf=0).max()
        np.testing.assert_allclose(answer[key]["numbers"], old["numbers"], rtol=0, atol=margin, err_msg=key)


@pytest.mark.each("answers.coherent")
def test_the_coherent_estimator_is_no_worse_and_finds_the_same_paths(release, name, record):
    answer = programs.coherent_answer(name, release.folder)
    assert answer["nmse_db"] <= record["nmse_db"] + 0.1
    assert answer["num_paths"] == record["num_paths"]
    np.testing.assert_allclose(answer["cos_angle"], record["cos_angle"], rtol=0, atol=5e-4)
    np.testing.assert_allclose(answer["distance"], record["distance"], rtol=0.02)
    np.testing.assert_allclose(answer["delay"], record["delay"], rtol=0, atol=1e-10)


@pytest.mark.each("answers.diffuse")
def test_the_diffuse_stage_is_no_worse(release, name, record):
    assert programs.diffuse_answer(name, release.folder) <= record + 0.5


@pytest.mark.filterwarnings("ignore::nf_torch.InputWarning")
@pytest.mark.each("answers.improving")
def test_snapshots_sites_users_and_masks_are_no_worse(release, name, record):
    assert programs.improving_answer(name, release.folder) <= record + 0.3


@pytest.mark.each("configs.commands")
def test_a_command_takes_every_key(release, name, record, command):
    assert settable(record).items() <= composed(command, name, *overrides(settable(record))).items()


def test_an_evaluation_keeps_its_defaults(release, command):
    assert settable(release["configs.commands"]["evaluate"]).items() <= composed(command, "evaluate").items()


def test_every_option_runs_with_every_key(releases, evaluate):
    """Each run takes the next option of every group. It is a real one, since the classes check these keys too."""
    due = []
    for release in reversed(releases):
        for group, options in release["configs.groups"].items():
            for name, keys in options.items() if group != "trainer" else ():
                if not any(each[:2] == (group, name) and keys.items() <= each[2].items() for each in due):
                    due.append((group, name, keys))
    spare = sorted(due, key=lambda option: option[1] not in ("ls", "default", "los", "random_selection"))
    while due:
        chosen, keys = {}, {}
        for option in [*due, *spare]:
            group, name, own_keys = option
            if group not in chosen and is_possible(chosen | {group: name}):
                chosen[group], keys = name, keys | own_keys
                due = [each for each in due if each is not option]
        keys |= {key: value for key, value in TINY.items() if key in keys or "." not in key}
        keys |= {"system.num_subcarriers": 1} if chosen["scenario"] in WITHOUT_DELAYS else {}
        if "system.shape" in keys:
            keys |= {"system.num_antennas": None} | {key: value for key, value in SMALL_SHAPES.items() if key in keys}
        if chosen["scenario"] in ("umi", "uma", "office"):  # The standard has least distances of its own.
            keys["system.distance_range"] = [5, 70]
        run = evaluate(*(f"{group}={option}" for group, option in chosen.items()), *overrides(keys))
        assert run.code == 0, (chosen, run.err)
        assert chosen["estimator"] in run.rows
        assert programs.plain(keys).items() <= leaves(run.results["config"]).items()


def test_every_trainer_takes_every_key(release, command):
    for option, keys in release["configs.groups"]["trainer"].items():
        assert keys.items() <= composed(command, "train", f"trainer={option}", *overrides(keys)).items()


@pytest.mark.each("configs.set_ups")
def test_experiments_and_recipes_take_their_keys(release, name, record, command):
    found = composed(command, record["command"], name, *overrides(record["keys"]))
    assert record["keys"].items() <= found.items()
