"""``kalmanac simulate``."""

from kalmanac.cli import scenario
from kalmanac.cli.options import ModelPath, Output
from kalmanac.cli.terminal import progress

_STEPS = 1000


def command(
    model: ModelPath,
    output: Output = None,
    steps: scenario.Steps = None,
    dt: scenario.Dt = None,
    every: scenario.Every = None,
    inputs: scenario.Input = None,
    sigma: scenario.Sigma = None,
    params: scenario.Params = None,
    seed: scenario.Seed = None,
) -> None:
    """Draw a true path and its readings from a model, and write a log that `run` reads.

    The log has the columns that the model names, then each true state as `true_NAME`. It has 1,000
    rows unless --steps says otherwise. The model needs a prior to draw the first state from.

    Example:

        kalmanac simulate model.toml --steps 600 --dt 0.1 --every gps=10 --seed 1 -o log.csv
        kalmanac run model.toml log.csv
    """
    from dataclasses import replace

    from kalmanac.cli.simulated import simulated_log
    from kalmanac.files.models.model_file import read_model_file
    from kalmanac.files.tables import check_table_output, write_table
    from kalmanac.timeline.imagined import ImaginedRows

    check_table_output(output, [model])
    file = read_model_file(model)
    truth = scenario.with_sigmas(file, sigma)
    given = scenario.conditions([truth], dt, every, inputs, params)
    rows = ImaginedRows.of(truth, ImaginedRows.length(truth, steps) or _STEPS, **given)
    with progress("Simulating"):
        log = simulated_log(replace(file, model=truth), rows, seed)
    write_table(output, log)
