"""One part of the report's page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from petrecon.report.drawing import Figure


@dataclass
class Section:
    """`methods` is a paragraph for a paper, and its references."""

    title: str
    facts: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    corrections: dict[str, bool] = field(default_factory=dict)
    table: Mapping[str, Sequence[Any]] | None = None
    figures: list[Figure] = field(default_factory=list)
    methods: tuple[str, list[str]] | None = None
