"""A lab file in another time zone, on a tank whose level only the lab measures."""

import json

import numpy as np
import pytest

MODEL = """
from plant_models import Model, Variable
model = Model(
    name="tank", time_unit="h", states={"x": Variable(10.0)}, inputs={"u": Variable(10.0)},
    rates=lambda v: {"x": v.u - v.x},
)
"""
CONFIG = """
[sensors.s]
model = "tank.py:model"
interval = "1 h"
inputs.u = {}
lab.x = { std = 0.1 }
states.x = { initial = 10, std = 0.1, drift = 0.05 }
"""
FILES = "config.toml", "data.csv", "--lab", "lab.csv"


def record(folder, hours_out=0, swing=1.0, upset=0.0):
    """`upset` is the size of changes that the model knows nothing of."""
    random = np.random.default_rng(1)
    feeds, levels = 10 + random.normal(0, swing, 60), [10.0]
    for feed in feeds + random.normal(0, upset, 60):
        levels.append(feed + (levels[-1] - feed) / np.e)
    lab = (f"{hour + hours_out},{levels[hour] + random.normal(0, 0.1)}\n" for hour in range(6, 54, 2))
    (folder / "tank.py").write_text(MODEL)
    (folder / "config.toml").write_text(CONFIG)
    (folder / "data.csv").write_text("time_h,u\n" + "".join(f"{hour},{u}\n" for hour, u in enumerate(feeds)))
    (folder / "lab.csv").write_text("sampled_at (h),x\n" + "".join(lab))


@pytest.mark.parametrize(("hours_out", "words"), [(2, "2 h earlier"), (-5, "5 h later")])
def test_replay_says_how_far_the_times_are_out(tmp_path, command, hours_out, words):
    record(tmp_path, hours_out)
    assert words in command("replay", *FILES, "--out", "out")
    assert words in json.loads((tmp_path / "out/summary.json").read_text())["warnings"][0]


def test_tune_warns_before_it_fits_the_error_away(tmp_path, command):
    record(tmp_path, 1)
    assert "1 h earlier" in command("tune", *FILES, "--out", "tuned.toml").partition("Fitted in")[0]


@pytest.mark.parametrize("swing", [0, 0.3, 1])
def test_a_wrong_model_is_not_blamed_on_the_clock(tmp_path, command, swing):
    record(tmp_path, swing=swing, upset=1)
    said = command("replay", *FILES, "--out", "out")
    assert "miss the lab's results" in said
    assert "than stated" not in said


def test_one_bad_batch_among_like_ones_is_not_blamed_on_the_clock(tmp_path, command):
    """Batches of 5 h begin every 6 h. In the last, the feed's meter goes wild."""
    record(tmp_path)
    feeds, levels, random = [12, 7, 14, 9, 11, 10], [10.0], np.random.default_rng(2)
    for feed in feeds:
        levels.append(feed + (levels[-1] - feed) / np.e)
    shown = [feeds[h % 6] + random.normal(0, 4) * (h // 6 == 3) for h in range(24)]
    rows = (f"{h},{u},{int(h % 6 < 5)}\n" for h, u in enumerate(shown))
    lab = (f"{h},{levels[h % 6] + random.normal(0, 0.1)}\n" for h in range(24) if h % 6 < 5)
    (tmp_path / "config.toml").write_text(CONFIG + 'batch.column = "on"\n')
    (tmp_path / "data.csv").write_text("time_h,u,on\n" + "".join(rows))
    (tmp_path / "lab.csv").write_text("sampled_at (h),x\n" + "".join(lab))
    assert "than stated" not in command("replay", *FILES, "--out", "out")
