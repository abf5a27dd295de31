"""Which calendar a series of dates keeps.

Each candidate is priced by the nats that it takes to write the dates down with its help: its own
rule, the slots that have no date, and the dates that are off their slot. The cheapest is chosen.
So a closure that recurs becomes part of the rule, and a missing row or a holiday does not.
"""

import functools
import itertools
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from numpyro_ssdgp.inputs.calendars import (
    DAY,
    DAYS_PER_MONTH,
    HOUR,
    LAST_DAY,
    SECOND,
    WEEK,
    Calendar,
    day_of,
    month_and_day,
    on_wall_clock,
)

# Days are numbered from 1 January 1970, a Thursday, and weekdays by the remainder of that number.
_EVERY_DAY, _MONDAY_TO_FRIDAY = np.arange(7), np.array([0, 1, 4, 5, 6])
# Dates and weekdays repeat after this many months, which are 400 years.
_CYCLE_MONTHS, _CYCLE_DAYS = 4800, 146_097
_MONTH = DAYS_PER_MONTH * DAY
# In nats: the price of a rule as common as Monday to Friday, what a rare kind of rule costs on top,
# and the least lead over another calendar that is clear.
_CUSTOMARY, _UNUSUAL, _CLEAR_LEAD = 1.0, 3.0, 2.0
# The share of the dates that must keep to a calendar. Holidays move about one month's day in six.
_MOST = 0.75
# A change of calendar is looked for in the last quarter of the dates, if that holds this many.
_REMEMBERED_DATES = 10_000
_RECENT_DATES = 12

_Rules = Iterator[tuple[Calendar, float]]


class Chosen(NamedTuple):
    """A calendar, others that suit the dates about as well, and whether the dates keep to it."""

    calendar: Calendar
    rivals: tuple[Calendar, ...] = ()
    is_kept: bool = True


class _Match(NamedTuple):
    """How a series' dates lie on a calendar."""

    calendar: Calendar
    errors: np.ndarray  # each date's distance from its nearest slot
    gaps: np.ndarray  # the length of each run of slots without a date
    price: float

    @classmethod
    def of(cls, calendar: Calendar, times: np.ndarray, price: float = 0.0) -> "_Match":
        """For `times` on the calendar's clock, and the `price` of its rule."""
        places = calendar.nearest(times)
        errors, skipped = np.abs(times - calendar.at(places)), np.diff(places) - 1
        off, gaps = errors[errors > 0], skipped[skipped > 0]
        resolution = np.gcd.reduce(np.diff(times), initial=DAY)
        price += _log_choices(len(times), len(off)) + np.sum(1 + np.log1p(2 * off / resolution))
        if len(gaps):
            price += _log_choices(len(skipped), len(gaps)) + 2 * math.log1p(gaps.sum())
            price += _log_choices(gaps.sum() - 1, len(gaps) - 1)
        return cls(calendar, errors, gaps, price)

    @property
    def flaws(self) -> int:
        """The number of gaps and of dates off their slots."""
        return len(self.gaps) + int(np.count_nonzero(self.errors))


def choose_calendar(times: np.ndarray, zone: Any) -> Chosen:
    """For at least two distinct `times` in UTC and in increasing order, shown in the `zone`."""
    # The series of a table often share their dates. Some kinds of zone cannot be hashed.
    if len(times) <= _REMEMBERED_DATES and isinstance(zone, Hashable):
        return _remembered(tuple(times.tolist()), zone)
    return _choose(times, zone)


@functools.lru_cache(8)
def _remembered(times: tuple[int, ...], zone: Any) -> Chosen:
    return _choose(np.array(times), zone)


def _choose(times: np.ndarray, zone: Any) -> Chosen:
    best, *others = _ranked(times, zone)
    # Of two calendars with the same flaws the simpler one is meant, however small its lead.
    close = (x for x in others if x.price < best.price + _CLEAR_LEAD and x.flaws != best.flaws)
    rivals = [match.calendar for match in close]
    recent = times
    while len(recent := recent[len(recent) * 3 // 4 :]) >= _RECENT_DATES:
        now = _ranked(recent, zone)[0]
        old = _Match.of(best.calendar, np.unique(on_wall_clock(recent, best.calendar.zone)))
        if now.price + 2 * math.log(len(times)) < old.price and _is_regular(now):
            best, rivals = now, [best.calendar]
    if _is_regular(best):
        return Chosen(best.calendar, tuple(rivals), bool(np.mean(best.errors < DAY / 2) >= _MOST))
    # Steps that are about even need no slots: the dates may drift against the clock.
    steps = np.diff(on_wall_clock(times, zone))
    if (step := _median(steps)) % DAY or step <= 0:
        step, zone = _median(steps := np.diff(times)), None
    is_even = steps[np.abs(steps - step) <= step / 10].sum() >= 0.9 * steps.sum()
    return Chosen(Calendar(step, None, zone), (), bool(is_even))


def _is_regular(match: _Match) -> bool:
    """Whether most dates are near a slot, and most follow each other without a gap."""
    near = match.errors <= match.calendar.steps.min() / 8
    return bool(near.mean() >= _MOST) and 2 * len(match.gaps) < len(near) - 1


def _ranked(times: np.ndarray, zone: Any) -> list[_Match]:
    """Every candidate, from the cheapest. At a tie, the local clock comes before elapsed time."""
    matches = []
    for clock in dict.fromkeys([zone, None]):
        shown = np.unique(on_wall_clock(times, clock))
        for calendar, price in _rules(shown) if len(shown) > 1 else ():
            # Only a pattern that fits into days can be meant to follow the local clock.
            if clock is None or not (calendar.period % DAY and DAY % calendar.period):
                matches.append(_Match.of(calendar._replace(zone=clock), shown, price))
    return sorted(matches, key=lambda match: match.price)


def _rules(times: np.ndarray) -> _Rules:
    """The candidates for distinct `times` on one clock, each with the price of its rule."""
    steps = np.diff(times)
    step = _median(steps)
    unit = next((x for x in (DAY, HOUR, 60 * SECOND) if x <= 1.1 * step), SECOND)
    rounded = _even(times, max(round(step / unit), 1) * unit)
    for period in {step, rounded.period, int(np.quantile(steps, 0.05, method="lower"))}:
        yield _even(times, period), math.log(period / math.gcd(period, WEEK))
    if step > WEEK:
        yield from _by_month(times, step)
    yield from _with_closures(times, step)
    # Readings that come a little early or late show their pattern once they are rounded.
    if not np.array_equal(snapped := rounded.at(rounded.nearest(times)), times):
        yield from _with_closures(np.unique(snapped), rounded.period)


def _even(times: np.ndarray, period: int) -> Calendar:
    """One slot in each `period`, where the `times` typically lie in it."""
    turns = np.exp(2j * np.pi * (times % period / period))
    opposite = round((np.angle(turns.sum()) / (2 * np.pi) + 0.5) * period)
    return Calendar(period, np.array([(opposite + _median((times - opposite) % period)) % period]))


def _with_closures(times: np.ndarray, step: int) -> _Rules:
    """The same hours on some weekdays, other hours on each, or slots that recur as gaps do."""
    days, hours = np.divmod(times, DAY)
    daily = [Calendar(DAY, slots) for slots in _taken(hours)]
    if np.ptp(hours) < 2 * step * len(daily[0].slots):
        daily.append(Calendar(DAY, np.arange(hours.min(), hours.max() + 1, step)))
    for day, (weekdays, price) in itertools.product(daily, _weekdays(days)):
        slots = np.add.outer(DAY * weekdays, day.slots).ravel()
        yield Calendar(WEEK, slots), price + _price(day)
    for slots in _taken(times % WEEK) if np.ptp(times) > WEEK else ():
        yield Calendar(WEEK, slots), _price_by_weekday(slots)
    # Closures are the longer gaps, which hold half of the time that all gaps do.
    gaps = np.sort((steps := np.diff(times))[steps > step])
    long = gaps[2 * np.cumsum(gaps - step) >= np.sum(gaps - step)]
    cycles = np.diff(times[1:][steps >= 0.9 * long.min(initial=steps.max())])
    # Any two gaps have a rhythm, so two are enough only if they lie a year apart.
    if len(long) and (len(cycles) > 1 or np.isin(cycles // DAY, [365, 366]).any()):
        period = _median(cycles)
        for calendar in (Calendar(period, slots) for slots in _taken(times % period)):
            yield calendar, _UNUSUAL + _price(calendar) + math.log(period / math.gcd(period, step))


def _by_month(times: np.ndarray, step: int) -> _Rules:
    """Some days of some months, each moved forward or back to the nearest of some weekdays."""
    hour = _even(times, DAY).slots[0]
    days = (times - hour + DAY // 2) // DAY
    months, in_month = month_and_day(days)
    ends_alike = np.where(days == day_of(months, LAST_DAY), LAST_DAY, in_month)
    # With a single weekday, these five are its first to fourth and its last turn in the month.
    choices: dict[tuple[Any, ...], float] = {(1,): 0.0, (LAST_DAY,): 0.0}
    choices |= dict.fromkeys([(8,), (15,), (22,)], _CUSTOMARY)
    for numbers in (in_month, ends_alike):
        counts = np.bincount(numbers)
        commonest = np.argsort(-counts, kind="stable")[: max(round(_MONTH / step), 1)]
        choices.setdefault(tuple(np.sort(commonest)), _CUSTOMARY * len(commonest))
    for some, period, price in _months(months, step):
        for chosen, days_price in choices.items():
            wanted = day_of(some[:, None], np.array(chosen)).astype("M8[D]")
            for weekdays, week_price in _weekdays(days):
                mask = np.roll(np.isin(_EVERY_DAY, weekdays), 3)  # NumPy's begins with Monday.
                for roll in ("forward", "backward")[: 1 if mask.all() else 2]:
                    moved = np.busday_offset(wanted, 0, roll, mask)  # type: ignore[call-overload]
                    slots = np.unique(moved.astype(np.int64) * DAY % period + hour)
                    yield Calendar(period, slots), price + days_price + week_price


def _months(months: np.ndarray, step: int) -> Iterator[tuple[np.ndarray, int, float]]:
    """The months of one period, that period and a price: every so many, or some in each year."""
    for every in {max(round(step / _MONTH), 1), max(int(np.gcd.reduce(np.diff(months))), 1)}:
        cycles = every // math.gcd(every, _CYCLE_MONTHS)
        if cycles < 100:  # A longer period would overflow.
            starts = np.arange(months[-1] % every, cycles * _CYCLE_MONTHS, every)
            yield starts, int(cycles) * _CYCLE_DAYS * DAY, 0.0
    year = Calendar(12, np.unique(months % 12))
    if np.ptp(year.steps) and np.ptp(months) >= 18:
        starts = np.add.outer(np.arange(0, _CYCLE_MONTHS, 12), year.slots).ravel()
        yield starts, _CYCLE_DAYS * DAY, _price(year)


def _weekdays(days: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """The sets of weekdays to try, each with its price."""
    prices = {tuple(_EVERY_DAY): 0.0, tuple(_MONDAY_TO_FRIDAY): _CUSTOMARY}
    for taken in _taken(days % 7):
        prices.setdefault(tuple(taken), _price(Calendar(7, taken)) + _UNUSUAL * (len(taken) < 2))
    return [(np.array(weekdays), price) for weekdays, price in prices.items()]


def _taken(values: np.ndarray) -> list[np.ndarray]:
    """The distinct `values`, and if some are rare, also the others alone."""
    distinct, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_usual = 3 * counts > np.median(counts[index])
    return [distinct] if is_usual.all() else [distinct, distinct[is_usual]]


def _price(calendar: Calendar) -> float:
    """The nats that it takes to say where in the period the step between slots changes."""
    steps = calendar.steps
    changes = np.count_nonzero(steps != np.roll(steps, 1))
    return changes * (0.5 + math.log(calendar.period / np.gcd.reduce(steps)))


def _price_by_weekday(slots: np.ndarray) -> float:
    """The price of a week's slots, when weekdays with the same hours share theirs."""
    week = [tuple(slots[slots // DAY == weekday] % DAY) for weekday in _EVERY_DAY]
    changes = sum(hours != week[weekday - 1] for weekday, hours in enumerate(week))
    opening = math.log(DAY / np.gcd.reduce(np.diff(slots), initial=DAY))
    days = (Calendar(DAY, np.array(hours)) for hours in set(week) if hours)
    return changes * (0.5 + math.log(7)) + sum(max(_price(day), opening) for day in days)


def _median(values: np.ndarray) -> int:
    return int(np.quantile(values, 0.5, method="lower"))


def _log_choices(total: int, chosen: int) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)
