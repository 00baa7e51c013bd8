"""Simulated figures are written in no more digits than their intervals support."""

import math

import pytest

from bulkq.report.readings import Reading


@pytest.mark.parametrize(
    ("field", "reading", "text"),
    [
        ("sojourn", Reading(0.0129512, 0.012883, 0.013), "12.95 ± 0.07 ms"),
        ("sojourn", Reading(1945.8, 1700, 2205.8), "32 ± 4 min"),
        ("wait", Reading(0.2024, 0.1166, 0.3894), "200 (120 to 390) ms"),
        ("number", Reading(4, 0, 10), "4 (0 to 10)"),
        ("sojourn", Reading(0.2, 0.2 - 2e-10, 0.2 + 2e-10), "200 ± 0 ms"),
        ("sojourn", Reading(1900, 1800, math.inf), "≥30 min"),
        ("throughput", Reading(0.029207, 0.028, 0.0305), "1.75 ± 0.08/min"),
        ("number", Reading(1_234_567, 1_230_000, 1_238_000), "1,235,000 ± 5,000"),
        ("number", Reading(105, 104, 106), "105 ± 1"),
        ("loss", Reading(3.217e-7, 2.9e-7, 3.4e-7), "3.2e-07 ± 3e-08"),
        ("loss", Reading(2e-6, 0, 6e-5), "2.0e-06 (0 to 6.0e-05)"),
        ("loss", Reading(3.689e-6, 0, 3.689e-6, at_most=True), "<3.7e-06"),
        ("sojourn", Reading(0.0129512), "12.95 ms"),
    ],
)
def test_digits(field, reading, text):
    assert reading.text(field, in_seconds=True) == text
    assert Reading.under("x", reading.entries("x")) == reading


def test_shares_as_percentages():
    assert Reading(0.0139837).percent() == "1.4%"
    assert Reading(0.0139837, 0.0139, 0.01412).percent() == "1.398 ± 0.014%"
    assert Reading(4e-6, 0, 4e-6, at_most=True).percent() == "<0.00040%"
