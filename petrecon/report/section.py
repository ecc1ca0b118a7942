"""One part of the report's page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from petrecon.report.drawing import Figure


@dataclass
class Section:
    """`checks` are the model's against the counts. `methods` is a paragraph for a paper, and its references."""

    title: str
    facts: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    corrections: dict[str, bool] = field(default_factory=dict)
    checks: list[str] = field(default_factory=list)
    motion: str | None = None
    motion_figures: list[Figure] = field(default_factory=list)
    table: Mapping[str, Sequence[Any]] | None = None
    figures: list[Figure] = field(default_factory=list)
    pictures: dict[str, bytes] = field(default_factory=dict)  # PNG files, by their captions
    methods: tuple[str, list[str]] | None = None
