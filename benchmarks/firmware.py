"""The flash and RAM of the exported attitude filter on a Cortex-M4F, linked with its libm."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import kalmanac as ka
from benchmarks.harness import show

_GCC = (
    "arm-none-eabi-gcc -std=c99 -Os -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard"
    " -ffunction-sections -fdata-sections"
)
_LINK = "-specs=nano.specs -nostartfiles -Wl,--gc-sections,--entry=main -lm"
# The least that a firmware would call.
_MAIN = """
#include "attitude.h"
attitude_state state;
int main(void) {
    float in[9] = {0}, out[4];
    attitude_init(&state);
    for (;;) {
        attitude_sample(&state, in, in + 3, in + 6, 0.01f);
        attitude_quaternion(&state, out);
        attitude_std(&state, out);
    }
}
"""


def _measure(form: str, folder: Path) -> None:
    def run(command: str) -> str:
        return subprocess.check_output(command.split(), cwd=folder, text=True)

    ka.export_c(ka.nav.attitude_model(), folder, "attitude", "float32", form=form)
    (folder / "main.c").write_text(_MAIN)
    run(f"{_GCC} -fstack-usage -c attitude.c")
    run(f"{_GCC} main.c attitude.o {_LINK} -o firmware.elf")
    code, data, zeroed = map(int, run("arm-none-eabi-size firmware.elf").split()[6:9])
    lines = [line.split("\t") for line in (folder / "attitude.su").read_text().splitlines()]
    frames = {place.rpartition(":")[2]: int(size) for place, size, _ in lines}
    show(f"{form}: flash, KiB", (code + data) / 1024)
    show(f"{form}: RAM, bytes", data + zeroed)
    # It calls the others, which call only libm.
    show(
        f"{form}: stack without libm's, KiB",
        (frames["attitude_sample"] + max(frames.values())) / 1024,
    )


def main() -> None:
    if not shutil.which("arm-none-eabi-gcc"):
        print("  skipped: install gcc-arm-none-eabi and libnewlib-arm-none-eabi")
        return
    with tempfile.TemporaryDirectory() as folder:
        for form in ("ud", "joseph"):
            _measure(form, Path(folder))
