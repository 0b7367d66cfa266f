"""The series of the sweep. Each is a frame with the counts "y" and a second series "other", for joint models."""

import zlib

import numpy as np
import pandas as pd

import inarx

TIME = np.arange(80)


def _persistent(rng):
    return inarx.INAR.generate_sample({"alpha.L1": 0.5, "lambda": 2.0}, len(TIME), rng=rng).to_numpy()


SIMULATED = {
    "white-noise": lambda rng: rng.poisson(4, 100),
    "growth": lambda rng: rng.poisson(np.exp(0.5 + 0.05 * TIME)),
    "decline": lambda rng: rng.poisson(30 * np.exp(-0.07 * TIME)),
    "level-shift": lambda rng: rng.poisson(np.where(TIME < 50, 3, 20)),
    "spike": lambda rng: np.where(TIME == 47, 150, rng.poisson(3, len(TIME))),
    "ten-rows": lambda rng: rng.poisson(5, 10),
    "gaps": lambda rng: np.where(np.isin(TIME, [0, 17, 30, 31, 32, 55, 79]), np.nan, _persistent(rng)),
    "no-zeros": lambda rng: 10 + _persistent(rng),
    "mostly-zeros": lambda rng: rng.poisson(2, len(TIME)) * (rng.random(len(TIME)) < 0.12),
    "underdispersed": lambda rng: rng.binomial(8, 0.7, len(TIME)),
    "alternating": lambda rng: rng.poisson(np.where(TIME % 2, 9, 2)),
    "near-200000": lambda rng: rng.normal(200_000, 7_000, 40).round(),
}

# The data set and its columns. The second column is the other series, where there is one.
BUNDLED = {
    "polio": ("polio", ["cases"]),
    "earthquakes": ("earthquakes", ["count"]),
    "discoveries": ("discoveries", ["count"]),
    "drivers": ("road_deaths", ["drivers_killed", "van_drivers_killed"]),
    "flights": ("flight_cancellations", ["ewr", "lga"]),
}

# The file in the data folder, and the columns to take: by name, or so many at even steps across a wide table.
IN_FOLDER = {
    "asthma.csv": ["count"],
    "bank_calls.csv": ["calls"],
    "campy.csv": ["cases"],
    "carparts_wide.csv": 3,
    "cuts.csv": ["count"],
    "downloads.csv": ["count"],
    "goldparticle.csv": ["count"],
    "hospital_wide.csv": 2,
    "nrw_weekly_infections.csv": ["ehec", "influenza", "measles"],
    "pittsburgh_burglary_wide.csv": ["Area_11"],
    "sicily.csv": ["aces"],
    "skin_lesions.csv": ["count"],
}
MOST_ROWS = 200


def simulated(name, seed=0):
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    return pd.DataFrame({"y": SIMULATED[name](rng), "other": SIMULATED[name](rng)}, dtype=float)


def bundled(name):
    data_set, columns = BUNDLED[name]
    frame = inarx.datasets.load(data_set)
    return _paired(*(frame[column] for column in columns))


def built_in(seed=0):
    """The simulated and the bundled series, by name."""
    return {name: simulated(name, seed) for name in SIMULATED} | {name: bundled(name) for name in BUNDLED}


def from_folder(folder):
    """The last MOST_ROWS counts of each series that IN_FOLDER lists, by name."""
    found = {}
    for file, columns in IN_FOLDER.items():
        frame = pd.read_csv(folder / file).tail(MOST_ROWS).reset_index(drop=True)
        if isinstance(columns, int):
            columns = frame.columns[np.linspace(1, frame.shape[1] - 1, columns).astype(int)]
        found |= {f"{file.split('_')[0].removesuffix('.csv')}-{column}": _paired(frame[column]) for column in columns}
    return found


def _paired(y, other=None):
    """A series that has no companion is paired with its own counts in reverse, in the rows where it has them."""
    if other is None:
        other = pd.Series(y.dropna().to_numpy()[::-1], y.dropna().index)
    return pd.DataFrame({"y": y, "other": other}, dtype=float)
