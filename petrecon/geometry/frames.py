"""Frame schedules."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from petrecon.errors import InputError

MAX_FRAMES = 4096
_ROUNDING_S = 0.0101
_MAX_TIME_S = 1e8


@dataclass(frozen=True, init=False)
class Frames:
    """Start times and durations in seconds from the injection. Gaps are allowed; overlaps are not."""

    _starts: tuple[float, ...]
    _durations: tuple[float, ...]

    def __init__(self, start_s: Iterable[float], duration_s: Iterable[float]) -> None:
        object.__setattr__(self, "_starts", tuple(map(float, start_s)))
        object.__setattr__(self, "_durations", tuple(map(float, duration_s)))
        self._validate()

    @classmethod
    def from_durations(cls, duration_s: Iterable[float], start_s: float = 0.0) -> "Frames":
        """Frames that follow each other without gaps."""
        durations = np.array(list(duration_s), float)
        return cls(start_s + np.cumsum(durations) - durations, durations)

    @classmethod
    def from_groups(cls, groups: Iterable[tuple[int, float]]) -> "Frames":
        """From (number of frames, duration in s) pairs. A number of 0 is a pause of that duration."""
        starts: list[float] = []
        durations: list[float] = []
        clock = 0.0
        for count, duration in groups:
            if not 0 <= count <= MAX_FRAMES - len(starts):
                raise InputError(f"a group of {count} frames is negative or passes the limit of {MAX_FRAMES}; fix it")
            starts += [clock + i * duration for i in range(count)]
            durations += [duration] * count
            clock += max(count, 1) * duration
        return cls(starts, durations)

    @classmethod
    def parse(cls, schedule: str) -> "Frames":
        """From text such as "6x10,4x60,5x300": so many frames of so many seconds.

        Examples
        --------
        >>> Frames.parse("2x10,0x40,1x60").start_s.tolist()
        [0.0, 10.0, 60.0]
        """
        groups = []
        for part in schedule.split(","):
            match = re.fullmatch(r"\s*(?:(\d{1,9})\s*[x×*]\s*)?(\d+\.?\d*|\.\d+)\s*s?\s*", part, re.IGNORECASE)
            if not match:
                raise InputError(f"{part.strip()!r:.40} is not a group of frames; write seconds like 6x10,4x60,5x300")
            groups.append((int(match[1] or 1), float(match[2])))
        return cls.from_groups(groups)

    def _validate(self) -> None:
        if len(self._starts) != len(self._durations):
            raise InputError(f"{len(self._starts)} frame starts but {len(self._durations)} durations; give one of each")
        if not 1 <= len(self) <= MAX_FRAMES:
            raise InputError(f"the schedule has {len(self)} frames; give 1 to {MAX_FRAMES}")
        start, duration = self.start_s, self.duration_s
        for frame in np.flatnonzero(~((np.abs(start) < _MAX_TIME_S) & (duration > 0) & (duration < _MAX_TIME_S))):
            raise InputError(
                f"frame {frame + 1} starts at {start[frame]:g} s and lasts {duration[frame]:g} s; "
                "give finite times in seconds and a duration above 0"
            )
        for frame in np.flatnonzero((self.end_s[:-1] > start[1:] + _ROUNDING_S) | (np.diff(start) <= 0)):
            raise InputError(
                f"frame {frame + 1} ends at {self.end_s[frame]:g} s, after frame {frame + 2} starts at "
                f"{start[frame + 1]:g} s, so they overlap; {self._likely_cause()}"
            )

    def _likely_cause(self) -> str:
        steps, durations = np.diff(self.start_s), self.duration_s[:-1]
        if np.any(steps <= 0):
            return "put the frames in order of time, each with its own start"
        if np.mean(np.isclose(durations, self.start_s[1:], rtol=0.02, atol=1.0)) > 0.8:
            return "the durations look like frame end times: subtract the starts"
        for factor, cause in ((1000, "the durations look like milliseconds"), (60, "the starts look like minutes")):
            if np.allclose(durations, factor * steps, rtol=0.05):
                return f"{cause}: give both in seconds"
        return "correct the start or the duration"

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: slice | np.ndarray | list[int]) -> "Frames":
        return Frames(self.start_s[index], self.duration_s[index])

    @property
    def start_s(self) -> np.ndarray:
        return np.array(self._starts)

    @property
    def duration_s(self) -> np.ndarray:
        return np.array(self._durations)

    @property
    def end_s(self) -> np.ndarray:
        return self.start_s + self.duration_s

    @property
    def mid_s(self) -> np.ndarray:
        return self.start_s + self.duration_s / 2

    @property
    def gap_s(self) -> float:
        """Total time between frames that no frame covers."""
        gaps = self.start_s[1:] - self.end_s[:-1]
        return float(gaps[gaps > _ROUNDING_S].sum())

    def shifted(self, seconds: float) -> "Frames":
        return Frames(self.start_s + seconds, self._durations)

    def __repr__(self) -> str:
        gaps = f", with {self.gap_s:g} s of gaps" if self.gap_s else ""
        return f"{len(self)} frame{'s' * (len(self) > 1)} from {self._starts[0]:g} to {self.end_s[-1]:g} s{gaps}"
