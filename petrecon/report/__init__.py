"""Figures, descriptions and the HTML report."""

from petrecon.report.page import write_report

__all__ = ["write_report"]
