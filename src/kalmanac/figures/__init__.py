"""Panels as plain data, which results describe and Matplotlib or the HTML page draws."""

from kalmanac.figures.panel import Band, Bars, Ellipses, Line, Marks, Panel, Rule, Stack

__all__ = ["Band", "Bars", "Ellipses", "Line", "Marks", "Panel", "Rule", "Stack"]
