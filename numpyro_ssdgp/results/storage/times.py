"""A series' times as plain data, exactly."""

import datetime
import re
import warnings
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd


def describe_times(labels: Any) -> dict[str, Any]:
    """Times as `Clock.labels` gives them. Zoned dates become UTC and the zone's name or offset."""
    if not isinstance(labels, pd.DatetimeIndex):
        return {"values": np.asarray(labels), "time_zone": None}
    return {"values": labels.tz_convert(None).to_numpy(), "time_zone": _describe_zone(labels.tz)}


def rebuild_times(description: dict[str, Any]) -> Any:
    """The inverse of `describe_times`."""
    values, zone = description["values"], description["time_zone"]
    if zone is None:
        return values
    return pd.DatetimeIndex(values, tz="UTC").tz_convert(_rebuild_zone(zone))


def _describe_zone(zone: Any) -> str | float:
    """An IANA name, or a fixed offset in seconds."""
    # `zoneinfo` and `pytz` each have an attribute for the name; `dateutil` shows only its file.
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    if found := re.search(r"tzfile\('(?:.*zoneinfo/)?(\w.*)'\)", repr(zone)):
        return found[1]
    warnings.warn(f"The time zone {zone!r} has no name, so the times are in UTC.", stacklevel=2)
    return 0.0


def _rebuild_zone(zone: str | float) -> datetime.tzinfo:
    if not isinstance(zone, str):
        return datetime.timezone(datetime.timedelta(seconds=zone))
    try:
        return zoneinfo.ZoneInfo(zone)
    except zoneinfo.ZoneInfoNotFoundError:
        warnings.warn(
            f"The time zone {zone!r} is not known here, so the times are in UTC. Run "
            "`pip install --upgrade tzdata`.",
            stacklevel=2,
        )
        return datetime.UTC
