"""Filter, smooth and diagnose 43 years of weekly CO2 readings from Mauna Loa.

    python examples/co2.py [FOLDER]

The record is C. D. Keeling and T. P. Whorf's (2004), from the Carbon Dioxide Information Analysis
Center at Oak Ridge National Laboratory. It is in the public domain, and statsmodels ships it.
The extra brings that: pip install ".[examples]".
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import kalmanac as ka
from kalmanac.dynamics import ConstantVelocity, GaussMarkov, Harmonic

# In ppm and years, with sizes found by maximum likelihood. There is no prior: the start is diffuse.
trend = ConstantVelocity("trend", q=0.91)
yearly = Harmonic("yearly", period=1, q=0.0025)
half_yearly = Harmonic("half_yearly", period=1 / 2, q=0.00019)
weather = GaussMarkov("weather", sigma=0.34, tau=0.029, sensor="co2")
model = ka.Model(
    trend + yearly + half_yearly + weather,
    {"co2": ka.Sensor(measures="trend + yearly + half_yearly", sigma=0.175)},
)

# A first try, which takes the seasons for one sinusoid. The diagnosis must find what it lacks.
first_try = ka.Model(
    trend + yearly + weather, {"co2": ka.Sensor(measures="trend + yearly", sigma=0.175)}
)


def record():
    """The year of each week, and its reading; NaN for the 59 weeks without one."""
    weekly = co2.load_pandas().data["co2"]
    days = (weekly.index.to_numpy() - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")
    return 2000 + days / 365.25, weekly.to_numpy()


def picture(year, ppm, filtered, smoothed):
    figure, (level, growth, season) = plt.subplots(3, figsize=(9, 7.5), layout="constrained")
    x = dict(zip(model.states, smoothed.x.T, strict=True))
    rate = model.states.index("trend_rate")

    level.plot(year, ppm, ".", color="0.6", markersize=2, label="weekly reading")
    level.plot(year, x["trend"], label="smoothed trend")
    level.set(title="CO₂ at Mauna Loa (data: Keeling and Whorf, 2004)", ylabel="ppm")

    low, high = (x["trend_rate"] + k * smoothed.std[:, rate] for k in (-3, 3))
    known = filtered.std[:, rate] < 1  # It takes a year to tell growth from season.
    growth.plot(year[known], filtered.x[known, rate], "C1", linewidth=0.6, label="filtered")
    growth.plot(year, x["trend_rate"], label="smoothed")
    growth.fill_between(year, low, high, alpha=0.2, linewidth=0, label="±3σ")
    growth.set(title="Growth of the trend", ylabel="ppm a year", ylim=(-2, 6))

    season.plot(year, x["yearly"] + x["half_yearly"], linewidth=0.8, label="both harmonics")
    season.plot(year, np.hypot(x["yearly"], x["yearly_quad"]), label="amplitude of the yearly one")
    season.set(title="The seasons", ylabel="ppm", xlabel="year", ylim=(-4.5, 5.5))

    for axes in figure.axes:
        axes.set_xlim(year[0], year[-1])
        axes.legend(loc="upper left", ncols=3, frameon=False)
    return figure


def main(folder):
    year, ppm = record()
    filtered = ka.filter(model, ppm, t=year, backend="native")
    smoothed = ka.smooth(model, ppm, t=year, backend="native")
    print(filtered, smoothed, sep="\n")

    folder.mkdir(parents=True, exist_ok=True)
    smoothed.to_frame(time="year").write_csv(folder / "co2.csv")
    picture(year, ppm, filtered, smoothed).savefig(folder / "co2.png", dpi=100)

    diagnosis = ka.diagnose(first_try, ppm, t=year)
    print(f"\nWith a yearly cycle alone:\n{diagnosis}\n")
    title = "CO₂ at Mauna Loa, modelled as a trend and a yearly cycle"
    ka.write_report(diagnosis, folder / "co2.html", title=title)
    print(f"Wrote co2.csv, co2.png and co2.html in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo"))
