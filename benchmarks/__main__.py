"""Run the benchmarks named on the command line, or all of them: python -m benchmarks [NAME...]."""

import importlib
import sys
from pathlib import Path

available = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if "\ndef main(" in path.read_text(encoding="utf-8")
)
if unknown := set(sys.argv[1:]) - set(available):
    sys.exit(f"No benchmark {', '.join(unknown)}. Choose from: {', '.join(available)}.")
for name in sys.argv[1:] or available:
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"{name}: {module.__doc__.splitlines()[0]}", flush=True)
    module.main()
