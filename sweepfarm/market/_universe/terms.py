"""What the user's spots, rates and dividends say of each day, so that others need no screening."""

import hashlib
from collections.abc import Iterable

import numpy as np

from sweepfarm._core import InputError
from sweepfarm.market._read.curves import GivenTerms

# Lives of up to a century, under 3% or a day apart. A curve is linear between terms that are
# further apart than that, so a change at any term shows at one of these.
_YEARS = np.unique(np.geomspace(1, 36_500, 400).round()) / 365


class DailyTerms(GivenTerms):
    def digests(self, days: Iterable[str]) -> list[str]:
        """For each day, a hash of what tables give it. It covers the schedule of cash dividends
        only for one underlying among many, since a lone one may be named by its quotes."""
        shared = hashlib.sha256()
        if self._schedules is not None and self._among_many:
            paid = self._schedules.of(self._name, among_many=True)
            shared.update(paid[["date", "amount"]].to_csv(index=False).encode())
        lookups = [each for name, each in self._lookups.items() if name in self._reports]

        def digest(day: str) -> str:
            hashed = shared.copy()
            for lookup in lookups:
                try:
                    values = lookup(np.datetime64(day, "us"), _YEARS)
                except InputError:  # Screening that day raises it again.
                    values = np.empty(0)
                hashed.update(np.asarray(values, float).tobytes() + b"|")
            return hashed.hexdigest()

        return list(map(digest, days))
