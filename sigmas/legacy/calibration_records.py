"""Writes a calibration in the oldest format that holds it, so that earlier releases read it."""

from __future__ import annotations

from dataclasses import replace

from ..calibrating.report import UNCALIBRATED
from ..store.records import Record

_FORMAT_1_REPORT_FIELDS = 6


def in_oldest_format(record: Record) -> Record:
    """`record` is of format 3. Only a calibration that came from format 1 has that baseline."""
    report, tensors = record.details["report"], record.tensors
    if report["baseline"] == UNCALIBRATED and "forecasts" not in tensors:
        report = dict(list(report.items())[:_FORMAT_1_REPORT_FIELDS])
        tensors = {name: array for name, array in tensors.items() if name != "motion"}
        details = {"flow": record.details["flow"], "report": report}
        return replace(record, tensors=tensors, details=details, version=1)
    return (
        record if "motion" in tensors or "checkpoint" in record.key else replace(record, version=2)
    )
