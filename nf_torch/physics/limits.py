"""The largest sizes that are accepted, from a file or drawn. Larger ones are mistakes, and would exhaust the memory."""

from nf_torch.errors import InputError

MOST_TRIALS = 10**7
MOST_ANTENNAS = 2**16
MOST_SUBCARRIERS = 2**16
MOST_PATHS = 2**12
MOST_CLUSTERS = 2**8
MOST_USERS = 2**12
MOST_NUMBERS_PER_TRIAL = 2**27


def check_trial_size(sizes: dict[str, int]) -> None:
    """Refuse two named `sizes` that span too large an array in each trial."""
    (first, rows), (second, columns) = sizes.items()
    if rows * columns > MOST_NUMBERS_PER_TRIAL:
        raise InputError(
            f"{first} × {second} is {rows:,} × {columns:,}, over the limit of {MOST_NUMBERS_PER_TRIAL:,} numbers "
            "per trial; lower one of them."
        )
