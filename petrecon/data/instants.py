"""Readings of a clock, as files and users state them: with or without a date, and with or without a zone."""

import re
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta

DAY_S = 86400
_TEXT = re.compile(
    r"(?:(\d{4})[-:/.](\d\d?)[-:/.](\d\d?)[T _]+)?(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?"
    r"\s*(?:GMT|UTC)?(?:([-+])(\d\d?):?(\d\d)?)?(Z)?",
    re.IGNORECASE,
)


def around_zero(seconds: float) -> float:
    """A difference between two times of day, taken the short way round midnight."""
    return (seconds + DAY_S / 2) % DAY_S - DAY_S / 2


@dataclass(frozen=True)
class Instant:
    """`seconds` since midnight. `zone_s` is how far that clock is ahead of GMT.

    `is_local` is False for a time in GMT that does not say what the clock on the wall read.
    """

    seconds: float
    day: date | None = None
    zone_s: float | None = None
    is_local: bool = True

    @classmethod
    def parse(cls, text: object) -> "Instant | None":
        """From "10:59", "10:59:30+02:00" or "2024-06-03 08:59:30Z"; None for anything else."""
        if not (match := _TEXT.fullmatch(text := str(text).strip())):
            return None
        hours, minutes, seconds, ahead_h, ahead_min = (float(match[i] or 0) for i in (4, 5, 6, 8, 9))
        try:
            day = date(int(match[1]), int(match[2]), int(match[3])) if match[1] else None
        except ValueError:
            return None
        is_gmt = not match[7] and text[-1].isalpha()
        zone_s = float(f"{match[7]}1") * (3600 * ahead_h + 60 * ahead_min) if match[7] else 0.0 if is_gmt else None
        is_valid = hours < 24 and minutes < 60 and seconds < 61 and ahead_h < 15
        return cls(3600 * hours + 60 * minutes + seconds, day, zone_s, not is_gmt) if is_valid else None

    @classmethod
    def of(cls, moment: datetime) -> "Instant":
        zone = moment.utcoffset()
        seconds = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
        return cls(seconds, moment.date(), None if zone is None else zone.total_seconds())

    def since(self, other: "Instant") -> float:
        """Seconds after the other. Without both dates it is the nearest such time; without both zones, they are one."""
        apart = self.seconds - other.seconds
        if self.zone_s is not None and other.zone_s is not None:
            apart -= self.zone_s - other.zone_s
        return apart + DAY_S * (self.day - other.day).days if self.day and other.day else around_zero(apart)

    def later(self, seconds: float) -> "Instant":
        days, rest = divmod(round(self.seconds + seconds, 6), DAY_S)
        return replace(self, seconds=rest, day=self.day and self.day + timedelta(days=days))

    def in_zone(self, zone_s: float) -> "Instant":
        return replace(self.later(zone_s - (self.zone_s or 0.0)), zone_s=zone_s, is_local=True)

    def on(self, day: date) -> datetime:
        """On its own day, or else on this one; without its zone."""
        return datetime.combine(self.day or day, time()) + timedelta(seconds=self.seconds)

    @property
    def clock(self) -> str:
        """As hh:mm:ss."""
        return f"{self.on(date(2000, 1, 1)):%H:%M:%S}"

    def __str__(self) -> str:
        hours, minutes = divmod(round(abs(self.zone_s or 0) / 60), 60)
        zone = "" if self.zone_s is None else f"{'-' if self.zone_s < 0 else '+'}{hours:02}:{minutes:02}"
        return f"{f'{self.day}T' if self.day else ''}{self.clock}{zone if self.is_local else 'Z'}"
