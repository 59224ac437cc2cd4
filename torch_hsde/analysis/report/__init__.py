"""A fit on one page that opens offline."""

from torch_hsde.analysis.report.page import write_report

__all__ = ["write_report"]
