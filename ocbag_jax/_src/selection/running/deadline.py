"""The time after which no replication starts."""

import math
import time
from typing import NamedTuple

from ocbag_jax._src.base import checks


class Deadline(NamedTuple):
    """By the wall clock, which a worker in another process can read too."""

    seconds: float = math.inf
    at: float = math.inf

    @staticmethod
    def after(time_limit: float | None) -> "Deadline":
        if time_limit is None or time_limit == math.inf:
            return Deadline()
        seconds = float(checks.scalar("time_limit", checks.positive("time_limit", time_limit)))
        return Deadline(seconds, time.time() + seconds)

    @property
    def has_passed(self) -> bool:
        return time.time() >= self.at

    def missed(self) -> TimeoutError:
        return TimeoutError(
            f"the time_limit of {self.seconds:g} s passed before any replication began, so there "
            "is nothing to select from: raise it"
        )
