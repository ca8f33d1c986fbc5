"""The report of a backtest."""

from kalmanac.diagnostics.backtesting import Backtest
from kalmanac.report.estimate_page import at_most
from kalmanac.report.page import Note, Page, Section


def backtest_page(result: Backtest, title: str) -> Page:
    """The errors and the coverage against the horizon, and one forecast of full length."""
    about = (
        "A useful model has a smaller error than the forecast that the last reading will hold. An "
        "honest one has the error that it claims, and its band holds the share of readings that it "
        "should. Far ahead, the forecasts overlap and there are few, so the figures are rough."
    )
    notes = [Note("The start weighs heavily", text) for text in result.notes]
    return Page(
        title,
        [Section("Forecasts", [*notes, about, *at_most(result._panels())])],
        subtitle=f"From 1 to {len(result.rmse):,} rows ahead",
    )
