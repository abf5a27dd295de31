"""The times that a series of dates can take, as a pattern that repeats on its clock.

Times here are whole microseconds since 1970. A *slot* is a time that the pattern allows.
"""

from typing import Any, NamedTuple

import numpy as np

from numpyro_ssdgp.inputs.dates import utc_offsets

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR
WEEK = 7 * DAY
DAYS_PER_MONTH = 365.2425 / 12
# As a day of the month, this stands for the last one of any month.
LAST_DAY = 31


def month_and_day(days: Any) -> tuple[np.ndarray, np.ndarray]:
    """For `days` since 1970, the months since then, and the days of those months from 1."""
    months = np.asarray(days).astype("M8[D]").astype("M8[M]")
    return months.astype(np.int64), days - months.astype("M8[D]").astype(np.int64) + 1


def day_of(months: Any, day: Any) -> np.ndarray:
    """The inverse of `month_and_day`. A `day` that a month lacks becomes its last."""
    first, end = np.array([months, months + 1]).astype("M8[M]").astype("M8[D]").astype(np.int64)
    return np.minimum(first + day, end) - 1


def on_wall_clock(times: Any, zone: Any) -> np.ndarray:
    """What a clock in the `zone` shows at the UTC `times`. Without a zone, they stay."""
    times = np.asarray(times, np.int64)
    if zone is None:
        return times
    return times + utc_offsets(times.astype("M8[us]"), zone).astype("m8[us]").astype(np.int64)


def from_wall_clock(times: Any, zone: Any) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last UTC time at which the clock shows each of the `times`.

    They differ only in an hour that a clock change repeats. A time that it skips comes as long
    after the change as it would have come without one, so 02:30 becomes 03:30.
    """
    before, after = (times - (on_wall_clock(x, zone) - x) for x in (times - DAY, times + DAY))
    is_before, is_after = (on_wall_clock(x, zone) == times for x in (before, after))
    return np.where(is_after & ~is_before, after, before), np.where(is_after, after, before)


class Calendar(NamedTuple):
    """Slots that repeat with a period. Rules by the month do so too, every 400 years.

    Attributes:
        period: The time after which the slots repeat.
        slots: Those of the period that starts in 1970, in increasing order. If None, there is one
            slot in each period, counted from wherever a forecast starts.
        zone: That of the clock which the slots are read on, or None for elapsed time.
    """

    period: int
    slots: Any = None
    zone: Any = None

    @property
    def steps(self) -> np.ndarray:
        """The time from each slot of one period to the next."""
        slots = [0] if self.slots is None else self.slots
        return np.diff(slots, append=slots[0] + self.period)

    def at(self, places: Any) -> np.ndarray:
        """The slots with these numbers, on the calendar's clock."""
        periods, index = np.divmod(places, len(self.slots))
        return periods * self.period + self.slots[index]

    def place_after(self, times: Any) -> np.ndarray:
        """The number of the first slot after each of the `times` on the calendar's clock."""
        periods, rest = np.divmod(times, self.period)
        return periods * len(self.slots) + np.searchsorted(self.slots, rest, "right")

    def nearest(self, times: np.ndarray) -> np.ndarray:
        """Likewise the number of the nearest slot."""
        after = self.place_after(times)
        return after - (times - self.at(after - 1) <= self.at(after) - times)

    def following(self, last: int, count: int) -> np.ndarray:
        """The next `count` slots after the time `last`, both in UTC."""
        now = on_wall_clock(last, self.zone)
        if self.slots is None:
            return self._replace(slots=now[None] % self.period).following(last, count)
        shortest = self.steps.min()
        # A clock change skips or repeats the slots of at most two hours.
        spare = 1 + (0 if self.zone is None else 2 * HOUR // shortest)
        first, size, found = self.place_after(now) - spare, count + 2 * spare, np.zeros(0, int)
        while len(found) < count + spare:
            early, late = from_wall_clock(self.at(first + np.arange(size)), self.zone)
            found = np.union1d(early, late if shortest <= HOUR else early)
            # A reading that came a little early has taken its slot already.
            found = found[found > last + shortest // 4]
            size += count + 2 * spare - len(found)
        return found[:count]
