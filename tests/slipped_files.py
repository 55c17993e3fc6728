"""Writes small files with slips, and follows the advice that opening them gives."""

import re
import warnings

import numpy as np
import yaml
from helpers import clean_arrays

import nf_torch as nf

BAND = {"num_subcarriers": 15, "bandwidth": 400e6, "distance_range": (0.5, 3.0)}
LINE = nf.System(num_antennas=48, **BAND)


def recorded(system=LINE, front_end=None, **options):
    front_end, options = front_end or nf.FullArray(system), {"trials": 4, "paths": 2, **options}
    return clean_arrays(system, front_end=front_end, cos_angle_range=(-0.8, 0.8), **options)


def opened(path, **options):
    """The file, and what was said of it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = nf.load_data(path, **options)
    return data, " ".join(str(each.message) for each in caught if "ambiguous" not in str(each.message))


def saved(tmp_path, arrays, truth=False):
    np.savez(tmp_path / "data.npz", **{key: value for key, value in arrays.items() if truth or key != "h"})
    return tmp_path / "data.npz"


def following(advice, options):
    """`options` of load_data, with the command-line keys in `advice`."""
    options = {"system": {}, "axes": {}} | options
    for key, text in re.findall(r"(system[.\w]*|data\.[.\w]+)=(\[.*?\]|\w+)", advice):
        *section, name = ("system.shape" if key == "system" else key.removeprefix("data.")).split(".")
        change = {name: yaml.safe_load(text)}
        options |= {section[0]: options[section[0]] | change} if section else change
    return options


def paths_alone(data):
    return nf.CoherentDLOMP(data.system, 2, revise=False, diffuse=False)(data.pilots())


def changed(arrays, **changes):
    return arrays | {key: change(arrays[key]) for key, change in changes.items()}


def hybrid(measurements=24):
    weights = np.exp(2j * np.pi * np.random.default_rng(0).random((measurements, 48))) / 48**0.5
    return recorded(front_end=nf.FrontEnd(LINE, combiner=weights))
