"""Starts a command under Hydra, and turns a user's mistakes into one line."""

import io
import os
import platform
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import hydra
import yaml
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from nf_torch.cli.config import Composer
from nf_torch.cli.headers import NO_HEADER, register_plugins
from nf_torch.errors import HeldOutWarning, InputError, InputWarning, MisfitWarning
from nf_torch.files.bundled import bundled

TEXT_KEYS = re.compile(
    r"\+{0,2}(data\.path|data\.keys\.\w+|estimates\.\w+(\.path)?|checkpoint|output_dir|redraw|title|plot_style)"
)
# torch raises a plain RuntimeError when the CPU's memory runs out.
OUT_OF_MEMORY = re.compile("can't allocate memory|not enough memory|out of memory")
USER_ERRORS = (InputError, HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeDecodeError, OSError)
INTERRUPTED, PIPE_CLOSED = 130, 141


def quoted(argument: str, multirun: bool) -> str:
    """Quote a path for Hydra, whose grammar refuses spaces, accents, brackets and = in bare values."""
    if re.fullmatch(r"'[^']+=.*'", argument):  # cmd.exe passes single quotes on.
        argument = argument[1:-1]
    key, _, value = argument.partition("=")
    if not TEXT_KEYS.fullmatch(key) or value in ("", "null") or value[0] in "'\"{" or "${" in value:
        return argument
    if key.endswith("plot_style") and value[0] == "[":  # A list of styles.
        return argument
    values = value.split(",") if multirun and not os.path.exists(value) else [value]
    return f"{key}={','.join(QuotedString(text, Quote.single).with_quotes() for text in values)}"


def one_line(error: BaseException) -> str:
    """The cause of a config error and its remedy, without Hydra's search path and advice."""
    text = " ".join(str(error).split("Config search path")[0].split())
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group} called {name}; choose from {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        return f'Cannot read {error.override}; write key=value, and lists in double quotes, as "key=[1,2]".'
    if isinstance(error, UnicodeDecodeError):
        return "A config file is not in UTF-8; save it again with that encoding."
    if isinstance(error, yaml.YAMLError):
        return f"A config file is not valid YAML ({text}); correct it."
    if re.search(r"Could not override '\w+@experiment\.", text):
        return NO_HEADER
    if unknown := re.match(r"Could not override '(.+?)'", text):
        return f"There is no key {unknown[1]} in this config; --help lists the common ones, and --cfg job all."
    if ambiguous := re.match(r"Ambiguous value for argument '(.+?)=(.*?)'", text):
        return f"{ambiguous[1]} has several values; write '{ambiguous[1]}=[{ambiguous[2]}]', or add --multirun."
    if isinstance(error, InputError):
        return text
    if isinstance(error, OSError):
        return (
            f"{error.filename or 'A file'}: {error.strerror or text}; check the path, its permissions and free space."
        )
    return f"{text.split(' full_key:')[0].rstrip('.')}; correct the config."


def _show_warning(shown: dict[str, type], message: Warning | str, category: type[Warning], *place: Any) -> None:
    """Print each text once. Python's own record is cleared whenever any code changes the warning filters."""
    if category is HeldOutWarning and MisfitWarning in shown.values():  # The file's diagnosis has named the cause.
        return
    ours = issubclass(category, InputWarning)
    text = f"warning: {message}\n" if ours else warnings.formatwarning(message, category, *place[:2])
    if text not in shown:
        shown[text] = category
        print(text, end="", file=sys.stderr)


@contextmanager
def _short_errors(*more: type[Exception]) -> Iterator[None]:
    try:
        try:
            yield
        finally:
            sys.stdout.flush()  # A closed pipe shows here, and not as Python ends.
    except BrokenPipeError:  # The reader, such as head, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(PIPE_CLOSED)
    except (*USER_ERRORS, *more) as error:
        sys.exit(f"error: {one_line(error)}")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


@dataclass(frozen=True)
class _Task:
    """What Hydra calls for each config. A launcher such as submitit pickles it, and calls it in another process."""

    job: Callable[[Composer], None]
    home: tuple[str, int] = field(default_factory=_this_process)

    def __call__(self, config: DictConfig) -> None:
        try:
            with _short_errors(), warnings.catch_warnings():
                warnings.showwarning = partial(_show_warning, {})
                self._run(config)
        except SystemExit as stop:
            if isinstance(stop.code, str) and self.home != _this_process():  # Only an exception is sent back.
                raise InputError(stop.code.removeprefix("error: ")) from None
            raise

    def _run(self, config: DictConfig) -> None:
        try:
            self.job(Composer.of_job(config))
        except (InputError, UnicodeDecodeError, OmegaConfBaseException):
            raise
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and not OUT_OF_MEMORY.search(str(error)):
                raise
            raise InputError(
                "The run is out of memory; lower memory_budget_mb or training.group_size, "
                "or the numbers of antennas, subcarriers or paths."
            ) from None
        except ValueError as error:
            raise RuntimeError("The job failed; the cause is above.") from error


def launch(config_name: str, job: Callable[[Composer], None]) -> None:
    """Run `job` on the config that the command line composes, or on each config of a multirun."""

    def task(config: DictConfig) -> None:  # Hydra looks for the application's name in a function's code.
        portable(config)

    portable = _Task(job)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console that lacks ° or μ should not end the run.
        sys.stdout.reconfigure(errors="replace")
    multirun = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = [quoted(argument, multirun) for argument in sys.argv[1:]]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Or Hydra prints the error itself, with a traceback.
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # A scheduler's kill is a Ctrl-C.
    register_plugins()
    # For some wrong overrides Hydra raises a plain ValueError. One from the job is a bug, and keeps its traceback.
    with _short_errors(ValueError):
        hydra.main(str(bundled("conf")), config_name, version_base="1.3")(task)()
