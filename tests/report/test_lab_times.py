"""A lab file in another time zone, on a tank whose level only the lab measures."""

import json

import numpy as np
import pytest

from service.config.loading import load_configuration
from service.offline.lab_times import misplaced_lab
from service.offline.recorded import RecordedRun
from service.sensing.laboratory import lab_result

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


@pytest.mark.parametrize(("hours_out", "blamed"), [(0, False), (3, True)])
def test_a_composite_is_compared_with_the_mean_and_not_the_last_value(tmp_path, hours_out, blamed):
    record(tmp_path)
    (tmp_path / "config.toml").write_text(CONFIG.replace("std = 0.1 }", 'std = 0.1, composite = "6 h" }'))
    configuration = load_configuration(tmp_path / "config.toml")
    plan = configuration.one(None)
    run = RecordedRun(plan, [tmp_path / "data.csv"], None, configuration.settings.files)
    levels, feeds = [10.0], [row["u"] for _, row in run.data.rows()]
    for feed in np.repeat(feeds, 10):
        levels.append(feed + (levels[-1] - feed) * np.exp(-0.1))
    means = {3600 * (h + hours_out): np.mean(levels[10 * h - 60 : 10 * h + 1]) for h in range(6, 54)}
    lab = [lab_result(plan, str(time), time, time, {"x": mean}) for time, mean in means.items()]
    warning = misplaced_lab(plan, run.entries(), lab)
    assert "3 h earlier" in warning if blamed else warning is None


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
