"""A series' times as plain data, exactly."""

import datetime
import re
import warnings
import zoneinfo
from typing import Any

from numpyro_ssdgp.inputs.dates import in_zone, split_zone


def describe_times(labels: Any) -> dict[str, Any]:
    """Times as `Clock.labels` gives them. Zoned dates become UTC and the zone's name or offset."""
    values, zone = split_zone(labels, "t")
    return {"values": values, "time_zone": None if zone is None else _describe_zone(zone)}


def rebuild_times(description: dict[str, Any]) -> Any:
    """The inverse of `describe_times`."""
    values, zone = description["values"], description["time_zone"]
    return in_zone(values, None if zone is None else _rebuild_zone(zone))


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
