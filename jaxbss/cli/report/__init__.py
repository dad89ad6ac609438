"""One self-contained page on which to see and hear a separation."""

from jaxbss.cli.report.page import write_report

__all__ = ["write_report"]
