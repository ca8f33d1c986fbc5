"""`kalmanac export`: the filter as C for a device."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kalmanac.cli.options import Adapt, Fading
from kalmanac.cli.scenario import assigned, following, numbers
from kalmanac.cli.terminal import progress, say
from kalmanac.errors import InputError

if TYPE_CHECKING:
    from kalmanac.files.models.model_file import ModelFile
    from kalmanac.model.model import Model

_ATTITUDE, _INS = "attitude", "ins"


def command(
    model: Annotated[
        Path,
        typer.Argument(
            metavar="MODEL",
            help="A TOML model file, a .py file that defines `model`, or `attitude` or `ins`.",
        ),
    ],
    folder: Annotated[
        Path | None, typer.Argument(metavar="[FOLDER]", help="Where to write; here by default.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FOLDER", help="The same as FOLDER.")
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(
            "--name",
            metavar="NAME",
            help="Starts each file's and call's name; `filter`, `attitude` or `ins` by default.",
        ),
    ] = None,
    dtype: Annotated[
        str, typer.Option(metavar="float64|float32", help="The precision.")
    ] = "float64",
    form: Annotated[
        str, typer.Option("--form", metavar="FORM", help="joseph, sqrt, ud and so on; auto is ud.")
    ] = "auto",
    method: Annotated[
        str, typer.Option(metavar="ekf|iekf|ukf", help="For a nonlinear model.")
    ] = "ekf",
    gate: Annotated[
        float | None, typer.Option(metavar="P", help="Reject readings beyond this probability.")
    ] = None,
    adapt: Adapt = None,
    fading: Fading = None,
    gain: Annotated[
        str | None,
        typer.Option(
            metavar="steady|ROWS",
            help="Store the steady gain, or the first ROWS gains, and carry no covariance.",
        ),
    ] = None,
    dt: Annotated[
        float | None,
        typer.Option(metavar="STEP", help="The usual step, for --gain and for the self-test."),
    ] = None,
    inputs: Annotated[
        str | None,
        typer.Option("--input", metavar="U,...", help="A typical input; fixes the length of u."),
    ] = None,
    params: Annotated[
        list[str] | None,
        typer.Option(metavar="SENSOR=P,...", help="Typical parameters of a sensor's function."),
    ] = None,
    vehicle: Annotated[
        str | None, typer.Option(metavar="car", help="For `ins`: use the constraints of wheels.")
    ] = None,
    lever_arm: Annotated[
        str | None,
        typer.Option(metavar="X,Y,Z", help="For `ins`: from the IMU to the antenna, in metres."),
    ] = None,
) -> None:
    """Write the filter as C99, with a self-test made from a Python run.

    Writes NAME.h, NAME.c and NAME_selftest.c, which need nothing but libm. A sensor that takes its
    noise from columns of the log gets R as an argument. `kalmanac analyze` says what each form
    costs, and whether float32 is enough.

    Example:

        kalmanac export model.toml -o firmware --name tracker --dtype float32
        cc firmware/tracker.c firmware/tracker_selftest.c -lm -o selftest && ./selftest
        kalmanac export attitude -o firmware --dtype float32
        kalmanac export ins -o firmware --dtype float32 --vehicle car
    """
    from kalmanac.design.studies.gains import gain_table
    from kalmanac.files.models.model_file import read_model_file
    from kalmanac.nav.ahrs.model import attitude_model
    from kalmanac.nav.navigator.live import Navigator

    if folder and output:
        raise InputError(f"Name one folder, not both {folder} and {output}.")
    for_models = inputs or params or gain or gate or adapt or fading or method != "ekf"
    if str(model) == _INS:
        if for_models or dt is not None or form != "auto":
            raise InputError("The navigator takes only --name, --dtype, --vehicle and --lever-arm.")
        arm = numbers("--lever-arm", "0,0,0" if lever_arm is None else lever_arm)
        navigator = Navigator(lever_arm=arm, vehicle=vehicle)
        return _write(navigator, folder or output or ".", _INS if name is None else name, dtype)
    if vehicle or lever_arm:
        raise InputError("--vehicle and --lever-arm are for `kalmanac export ins`.")
    if str(model) == _ATTITUDE:
        if for_models:
            raise InputError("The attitude filter takes only --name, --dtype, --form and --dt.")
        bound, examples, usual_name = attitude_model(), {}, _ATTITUDE
    else:
        source, usual_name = read_model_file(model), "filter"
        bound, examples = _with_noise_as_argument(source), _examples(source, inputs, params)
    name = usual_name if name is None else name
    designed = gain_table(bound, int(gain), dt=dt) if gain and gain.isdecimal() else gain
    options: dict[str, Any] = {"form": form, "method": method, "gate": gate, "gain": designed}
    options |= following(adapt, fading)
    return _write(bound, folder or output or ".", name, dtype, dt=dt, **options, **examples)


def _write(*arguments: Any, **options: Any) -> None:
    from kalmanac.files.c_export import export_c

    with progress("Writing C"):
        files = export_c(*arguments, **options)
    say(f"Wrote {files.header}, {files.source} and {files.selftest}.")


def _with_noise_as_argument(source: "ModelFile") -> "Model":
    """A sensor whose noise is in the log has no R of its own."""
    noisy = [sensor for sensor, own in source.bindings.sensors.items() if own.sigma_columns]
    return source.model.replace(**{f"{name}.R": None for name in noisy}) if noisy else source.model


def _examples(source: "ModelFile", inputs: str | None, params: list[str] | None) -> dict[str, Any]:
    """From the options, or else stand-ins as long as the model's lists of columns."""
    from kalmanac.export.arguments import stand_in

    bindings = source.bindings
    lengths = {sensor: len(own.params_columns) for sensor, own in bindings.sensors.items()}
    made_up = {sensor: stand_in(length) for sensor, length in lengths.items() if length}
    u = stand_in(len(bindings.inputs)) if bindings.inputs else None
    return {
        "u": u if inputs is None else numbers("--input", inputs),
        "params": made_up | assigned("--params", params, source.model.sensors),
    }
