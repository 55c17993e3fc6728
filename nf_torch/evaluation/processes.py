"""The processes that share an evaluation, as `torchrun` starts them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

Value = TypeVar("Value")


@dataclass(frozen=True)
class Processes:
    """This process's place among all. Only the first one prints and writes."""

    rank: int = 0
    count: int = 1

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def gather(self, value: Value) -> list[Value]:
        """Every process's `value` in the order of their ranks. Only the first gets them; the others get []."""
        if self.count == 1:
            return [value]
        values: Any = [None] * self.count if self.is_first else None
        dist.gather_object(value, values)
        return values or []

    def from_first(self, value: Value) -> Value:
        """The first process's `value`."""
        values = [value]
        if self.count > 1:
            dist.broadcast_object_list(values)
        return values[0]


@contextmanager
def joined() -> Iterator[Processes]:
    """Join the other processes, if a launcher started any. Gloo serves GPUs too: only scores travel."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Processes()
        return
    dist.init_process_group("gloo", timeout=timedelta(hours=6))
    try:
        yield Processes(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
