"""Write the page that suits a result."""

from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from kalmanac.diagnostics.backtesting import Backtest
from kalmanac.diagnostics.diagnosis.findings import Diagnosis
from kalmanac.diagnostics.noise.allan_deviation import Allan
from kalmanac.errors import InputError
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.files.output import check_output
from kalmanac.report.allan_page import allan_page
from kalmanac.report.backtest_page import backtest_page
from kalmanac.report.diagnosis_page import diagnosis_page
from kalmanac.report.estimate_page import estimate_page
from kalmanac.report.labels import Labels
from kalmanac.report.page import Page


def write_report(
    result: Any,
    path: str | PathLike[str],
    *,
    title: str | None = None,
    inputs: Iterable[str | PathLike[str] | None] = (),
) -> Path:
    """Write a result as one HTML page that works offline, and return the page's path.

    Parameters
    ----------
    result : the result of `filter`, `smooth`, `diagnose`, `backtest`, `allan`, or one of `nav`
    path : str or Path
    title : str, optional
    inputs : list of paths, optional
        Files that must not be overwritten, such as the log.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must name a file, but is a {type(path).__name__}. It comes second.")
    inputs = [inputs] if isinstance(inputs, str | PathLike) else list(inputs)
    check_output(path, inputs)
    return write_page(result, path, title, None, inputs)


def write_page(
    result: Any, path: Any, title: str | None, labels: Labels | None, inputs: Iterable[Any] = ()
) -> Path:
    """As `write_report`, with what the logs tell of units and times."""
    page = _page(result)
    return replace(page, title=title or page.title, labels=labels or page.labels).write(
        path, inputs
    )


def _page(result: Any) -> Page:
    if isinstance(result, Estimate):
        return estimate_page(result, "Filter report")
    if isinstance(result, Diagnosis):
        return diagnosis_page(result, "Diagnosis")
    if isinstance(result, Allan):
        return allan_page(result, "Allan deviation")
    if isinstance(result, Backtest):
        return backtest_page(result, "Backtest")
    # Navigation is slow to load, and most reports have no need of it.
    from kalmanac.nav.ahrs.result import Attitude
    from kalmanac.nav.ins.solution import Navigation
    from kalmanac.report.attitude_page import attitude_page
    from kalmanac.report.track_page import track_page

    if isinstance(result, Attitude):
        return attitude_page(result, "an IMU log")
    if isinstance(result, Navigation):
        return track_page(result, "a receiver")
    raise InputError(
        f"There is no report for a {type(result).__name__}. Give the result of filter, smooth, "
        "diagnose, backtest, allan, nav.attitude, nav.ins_gnss or nav.gnss."
    )
