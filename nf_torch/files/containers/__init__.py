"""Lists the variables of each kind of file, from headers alone. Each library is imported on first use.

A variable's `fetch` is a `partial` of a module's function and holds no open file, so that it can be pickled.
"""

from pathlib import Path

from nf_torch.errors import InputError
from nf_torch.files.containers.hdf5 import list_hdf5
from nf_torch.files.containers.matlab import list_mat
from nf_torch.files.containers.netcdf import list_netcdf
from nf_torch.files.containers.numpy_files import list_npy, list_npz
from nf_torch.files.containers.torch_files import list_pt
from nf_torch.files.variables import Variable, reading

LISTERS = {
    ".npz": list_npz,
    ".npy": list_npy,
    ".mat": list_mat,
    ".h5": list_hdf5,
    ".hdf5": list_hdf5,
    ".nc": list_netcdf,
    ".nc4": list_netcdf,
    ".pt": list_pt,
    ".pth": list_pt,
}


def list_variables(path: Path) -> list[Variable]:
    """The variables of the file at `path`, whose ending gives its kind."""
    if not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'not there'}; give the path of a data file.")
    lister = LISTERS.get(path.suffix.lower())
    if lister is None:
        raise InputError(f"{path.name} has an unknown ending; give a file that ends in {', '.join(LISTERS)}.")
    with reading(path):
        return lister(path)
