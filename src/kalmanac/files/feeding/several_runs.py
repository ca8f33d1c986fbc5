"""Independent logs that go into one result, such as a fit or a backtest."""

from collections.abc import Sequence

from kalmanac.errors import InputError
from kalmanac.files.feeding.arguments import Arguments, argument_pieces
from kalmanac.files.logs.parsing.options import ReadOptions
from kalmanac.files.models.model_file import ModelFile


def read_runs(
    file: ModelFile, logs: Sequence[str], options: ReadOptions, apart: bool
) -> list[Arguments]:
    """The arguments of each log if they are `apart`, and else of the one run that they make."""
    groups = [[log] for log in logs] if apart else [logs]
    runs = [whole for group in groups for whole in argument_pieces(file, group, options)]
    if len({run.numbered for run in runs}) > 1:
        raise InputError(
            "Some of these logs are taken row by row, and others by their times. Give the "
            "dynamics a period."
        )
    return runs
