"""What `evaluate.py` shows on the terminal."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.measure import Measurement
from rich.progress import Progress

from nf_torch.diagnosis.dataset import DataSet
from nf_torch.evaluation.published_table import peer_credits, peers_table
from nf_torch.evaluation.runner import Advance
from nf_torch.evaluation.sources import Source
from nf_torch.evaluation.table import label, results_table
from nf_torch.files.results import Outcome, Results
from nf_torch.physics.system import System


def antennas_of(system: System) -> str:
    """The antennas, and what was recognised in their positions."""
    array, count = system.array, f"{system.num_antennas} antennas"
    if system.antenna_positions is None:
        return count
    lattice, shape = array.lattice, ("on a line", "in a plane", "in three dimensions")[array.dimensions - 1]
    if lattice.exact and array.dimensions > 1:
        grids = "a grid" if lattice.count == 1 else f"{lattice.count} grids"
        shape = f"on {grids} of {' × '.join(map(str, lattice.shape[::-1]))}"
    return f"{count} {shape}" + f" with {array.polarisations} polarisations" * (array.polarisations > 1)


class Report:
    """Prints to standard output. Users' names are never read as markup."""

    def __init__(self, quiet: bool = False) -> None:
        self.console = Console(quiet=quiet, markup=False, highlight=False, emoji=False)

    def say(self, text: str) -> None:
        self.console.print(text, soft_wrap=True)

    def describe(self, source: Source) -> None:
        """Say what is about to run."""
        system, origin = source.system, source.origin
        channels = f"from {origin.path.name}" if isinstance(origin, DataSet) else f"drawn {origin.summary}"
        front_end = source.front_end or source.pilots(source.trials(0, 1), None).front_end
        pilots = "The file's pilots" if source.front_end is None else type(front_end).__name__
        band = "1 subcarrier"
        if system.num_subcarriers > 1:
            band = f"{system.num_subcarriers} subcarriers over {system.occupied_bandwidth / 1e6:.4g} MHz"
        for count in system.snapshot_axis:
            band = f"{count} snapshot{'s' * (count > 1)} of {band}"
        self.say(
            f"{source.num_trials} trial{'s' * (source.num_trials > 1)} {channels}: {antennas_of(system)}, "
            f"{band} at {system.carrier_frequency / 1e9:g} GHz, {'{:g} to {:g}'.format(*system.distance_range)} m. "
            f"{pilots}: P = {front_end.num_measurements}, pilot length T = {front_end.pilot_length}."
        )

    @contextmanager
    def progress(self, trials: int) -> Iterator[Advance]:
        """A bar over `trials` on a terminal."""
        with Progress(
            console=self.console, transient=True, disable=self.console.quiet or not self.console.is_terminal
        ) as bar:
            task = bar.add_task("Estimating", total=trials)
            yield lambda done: bar.advance(task, done)

    def finished(self, outcome: Outcome, swept: str | None, done: int, points: int) -> None:
        """One line for a finished point, which also serves a log file."""
        row = outcome.rows[0]
        place = [f"{key}={label(row[key])}" for key in (swept, "snr_db") if key and row.get(key) is not None]
        figure = [] if row.get("nmse_db") is None else [f"{row['estimator']} {row['nmse_db']:.2f} dB"]
        self.say("  ".join([f"[{done}/{points}]", *place, *figure]))

    def results(self, results: Results) -> None:
        """The table and the notes. A narrow terminal wraps the table's lines; no figure is cut."""
        benchmarks = results.config.get("benchmarks")
        table = peers_table(results.rows) if benchmarks else results_table(results)
        width = Measurement.get(self.console, self.console.options.update_width(1000), table).maximum
        Console(width=width, quiet=self.console.quiet).print(table)
        for note in peer_credits(results.rows) if benchmarks else results.notes:
            self.say(f"note: {note}")
