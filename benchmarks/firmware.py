"""The flash, RAM and instructions of the exported attitude filter and navigator on a Cortex-M4F."""

import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

import kalmanac as ka
from benchmarks.harness import show

_GCC = "arm-none-eabi-gcc -Os -mcpu=cortex-m4 -mfloat-abi=hard -ffunction-sections -fdata-sections"
_LINK = "-specs=nano.specs -nostartfiles -Wl,--gc-sections,--entry=main -lm"
_HOSTED = "--specs=rdimon.specs -Wl,--section-start=.vectors=0 -lm"
_QEMU = "qemu-system-arm -M mps2-an386 -display none -semihosting -kernel test.elf"
_BOOT = Path(__file__).parents[1] / "tests" / "export" / "boot.c"
# The least that a firmware would call.
_MAINS = {
    "attitude": """
    float in[9] = {0}, out[4];
    attitude_init(&state);
    for (;;) {
        attitude_sample(&state, in, in + 3, in + 6, 0.01f);
        attitude_quaternion(&state, out);
        attitude_std(&state, out);
    }""",
    "ins": """
    float in[6] = {0};
    ins_gnss fix = ins_position(47, 8, 500);
    ins_solution now;
    ins_init(&state, NULL);
    for (;;) {
        ins_imu(&state, in, in + 3, 0.01f);
        ins_fix(&state, &fix, 0);
        ins_read(&state, &now);
    }""",
}
# Under -icount an instruction takes a nanosecond, and this board's SysTick counts down every 40.
_TIMED = """
#include <stdio.h>
#include "ins.h"
static volatile unsigned *const tick = (unsigned *)0xE000E010;
static unsigned spent[3], calls[3];
#define TIMED(k, name, parameters, arguments) int __real_##name parameters; \\
    int __wrap_##name parameters { const unsigned before = tick[2]; \\
        const int status = __real_##name arguments; \\
        spent[k] += (before - tick[2]) & 0xFFFFFF; calls[k]++; return status; }
TIMED(0, ins_imu, (ins_state *s, float *g, float *a, float dt), (s, g, a, dt))
TIMED(1, ins_fix, (ins_state *s, ins_gnss *fix, float age), (s, fix, age))
TIMED(2, ins_read, (ins_state *s, ins_solution *now), (s, now))
int main(void) {
    tick[1] = 0xFFFFFF;
    tick[0] = 5;
    if (ins_selftest()) return 1;
    for (int k = 0; k < 3; k++) printf("%u\\n", 40 * (spent[k] / calls[k]));
    return 0;
}
"""


def _run(folder: Path, command: str) -> str:
    return subprocess.check_output(command.split(), cwd=folder, text=True)


def _sizes(folder: Path, name: str, label: str, most: float) -> None:
    main = f'#include "{name}.h"\n{name}_state state;\nint main(void) {{{_MAINS[name]}\n}}\n'
    (folder / "main.c").write_text(main)
    _run(folder, f"{_GCC} -fstack-usage -c {name}.c")
    _run(folder, f"{_GCC} main.c {name}.o {_LINK} -o firmware.elf")
    own = int(_run(folder, f"arm-none-eabi-size {name}.o").split()[6])
    code, data, zeroed = map(int, _run(folder, "arm-none-eabi-size firmware.elf").split()[6:9])
    lines = (folder / f"{name}.su").read_text().splitlines()
    show(f"{label}: all its calls, without libm, KiB", own / 1024, at_most=most)
    show(f"{label}: a least firmware, with libm, KiB", (code + data) / 1024)
    show(f"{label}: RAM, KiB", (data + zeroed) / 1024)
    frames = sorted(int(line.split("\t")[1]) for line in lines)
    show(f"{label}: largest stack frame, KiB", frames[-1] / 1024)


def _attitude(folder: Path) -> None:
    ka.export_c(ka.nav.attitude_model(), folder, "attitude", "float32")
    _sizes(folder, "attitude", "attitude", 28)
    _run(folder, f"{_GCC} boot.c attitude.o attitude_selftest.c {_HOSTED} -o test.elf")
    _run(folder, f"{_QEMU} -singlestep -d exec,nochain -D trace")
    counts = Counter(line.split()[-1] for line in (folder / "trace").read_text().splitlines())
    # The self-test has 20 rows, and no prediction before the first.
    updates = sum(count for name, count in counts.items() if name.startswith("attitude_update"))
    show(
        "attitude: thousand instructions to predict",
        counts["attitude_predict"] / 19e3,
        at_most=11.8,
    )
    show("attitude: thousand for its three updates", updates / 20e3, at_most=4.55)


def _navigator(folder: Path, vehicle: str | None) -> None:
    ka.export_c(ka.nav.Navigator(vehicle=vehicle), folder, "ins", "float32")
    _sizes(folder, "ins", label := f"ins, {vehicle or 'any vehicle'}", 96)
    (folder / "timed.c").write_text(_TIMED)
    wrapped = "-DINS_NO_MAIN -Wl,--wrap=ins_imu,--wrap=ins_fix,--wrap=ins_read"
    _run(folder, f"{_GCC} boot.c timed.c ins.o ins_selftest.c {wrapped} {_HOSTED} -o test.elf")
    counts = _run(folder, f"{_QEMU} -icount shift=0").split()
    for call, count in zip(("imu", "fix", "read"), counts, strict=True):
        show(f"{label}: thousand instructions in ins_{call}", int(count) / 1e3)


def main() -> None:
    if not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")):
        print("  skipped: install gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm")
        return
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(_BOOT, folder)
        _attitude(Path(folder))
        for vehicle in (None, "car"):
            _navigator(Path(folder), vehicle)
