import shutil
import subprocess

import numpy as np
import pytest

from edge.config import ConfigFile
from edge.simulate.motor import Motor
from edge.simulate.oil import Oil
from tests.support.files import ROOT, WINDING, drive, write, write_currents, write_table
from tests.support.live import EDGE

OIL = '[monitors.oil]\nkind = "degradation"\nchannels = ["tbn"]\ntime = "hours"\nlimit = 6\n'


@pytest.fixture
def winding(edge, tmp_path):
    config = write(tmp_path / "c.toml", drive(extra="scale = 0.5") + WINDING)
    assert edge("train", config, "winding", write_currents(tmp_path / "ok.csv", Motor().run(8000))).code == 0
    return config


def test_replay_prints_each_message_with_its_row_and_run(edge, winding, tmp_path):
    motor = Motor(seed=1)
    path = write_currents(tmp_path / "x.csv", np.concatenate([motor.run(1000), motor.run(1050, "short_b")]))
    found = edge("replay", winding, "winding", path).results
    assert [r["row"] for r in found] == [r["ts"] for r in found] == list(range(199, 2000, 200))
    assert [r["state"] for r in found] == ["normal"] * 6 + ["unknown"] * 4
    assert {"v", "ts", "boot", "seq", "state", "quality", "p", "row", "run"} <= set(found[0])
    assert edge("replay", winding, "winding", path, "--last", path).results == [found[-1]] * 2


def test_raw_files_get_the_sources_scale(edge, winding, tmp_path):
    path = write_currents(tmp_path / "x.csv", 2 * Motor(seed=1).run(1000))
    states = [
        edge("replay", winding, "winding", path, *flag).results[-1]["state"] for flag in ([], ["--raw"])
    ]
    assert states == ["unknown", "normal"]


def test_labels_name_faults_and_unlabelled_files_are_normal(edge, winding, tmp_path):
    currents = np.concatenate([Motor().run(1100), Motor().run(2000, "short_a")])
    mixed = write_currents(tmp_path / "mixed.csv", currents, cls=["good"] * 1100 + ["phase A"] * 2000)
    assert edge("train", winding, "winding", mixed, "--label", "cls").refused("--normal", "good, phase A")
    trained = edge(
        "train", winding, "winding", tmp_path / "ok.csv", mixed, "--label", "cls", "--normal", "good"
    )
    assert "normal: 45 windows used" in trained.err
    assert "phase A: 10 windows used" in trained.err
    assert edge("replay", winding, "winding", mixed, "--last").results[0]["state"] == "phase A"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("window = 200", "window = 100", '"window": 200'),
        ('"ia", "ib", "ic"]\nfeat', '"ib", "ia", "ic"]\nfeat', 'channels is ["ib", "ia", "ic"], but'),
    ],
)
def test_a_model_that_does_not_match_the_config_is_named(edge, winding, old, new, cause):
    assert edge("check", winding).code == 0
    write(winding, winding.read_text().replace(old, new))
    assert edge("check", winding).refused("winding.model was trained with", cause)


def test_a_failed_training_leaves_the_model_alone(edge, winding, tmp_path):
    before = (tmp_path / "winding.model").read_bytes()
    short = write_currents(tmp_path / "short.csv", Motor().run(150))
    assert edge("train", winding, "winding", short).refused("at least 10 are needed (2000 rows")
    assert edge("train", winding, "winding", tmp_path / "gone.csv").refused("gone.csv", "No such file")
    assert edge("train", winding, "windings", short).refused("did you mean 'winding'?")
    assert edge("train", winding, "winding", short, short, "--label", "cls").refused("label column 'cls'")
    dead = write_currents(tmp_path / "dead.csv", Motor().run(3000) * [1, np.nan, 1])
    assert edge("train", winding, "winding", dead).refused("channel ib has no usable readings")
    assert edge("replay", winding, "winding", short).refused("one result needs 200 rows")
    assert (tmp_path / "winding.model").read_bytes() == before


def test_by_keeps_machines_apart_even_when_their_rows_alternate(edge, tmp_path):
    config, hours = write(tmp_path / "c.toml", OIL), np.arange(0, 300.0, 10)
    tbn = {"07": Oil().tbn(hours), "B": Oil(life_h=350).tbn(hours)}
    both = write_table(
        tmp_path / "both.csv",
        engine=list(tbn) * 30,
        hours=hours.repeat(2),
        tbn=np.ravel(list(tbn.values()), "F"),
    )
    found = edge("replay", config, "oil", both, "--by", "engine", "--last").results
    assert [(r["run"], r["row"]) for r in found] == [("07", 58), ("B", 59)]
    for result in found:
        alone = write_table(tmp_path / "one.csv", hours=hours, tbn=tbn[result["run"]])
        assert edge("replay", config, "oil", alone, "--last").results[0]["rul"] == result["rul"]


def test_a_trained_prior_is_picked_up_without_a_model_key(edge, tmp_path):
    config, hours = write(tmp_path / "c.toml", OIL), np.arange(0, 500.0, 20)
    path = write_table(tmp_path / "old.csv", hours=hours, tbn=Oil().tbn(hours))
    before = edge("replay", config, "oil", path).results[2]
    assert edge("train", config, "oil", path).code == 0
    assert (before["outlook"], edge("replay", config, "oil", path).results[2]["outlook"]) == (
        "learning",
        "degrading",
    )


def test_dates_give_running_hours(edge, tmp_path):
    config, hours = write(tmp_path / "c.toml", OIL.replace('time = "hours"', "")), np.arange(0, 301, 12)
    dates = (np.datetime64("2025-01-01T00:00") + hours.astype("timedelta64[h]")).astype(str)
    (last,) = edge(
        "replay", config, "oil", write_table(tmp_path / "x.csv", date=dates, tbn=Oil().tbn(hours)), "--last"
    ).results
    assert (last["unit"], last["ts"], last["rul"]) == ("h", 1736769600000, pytest.approx(200, rel=0.2))


def test_a_closed_pipe_is_no_error(winding, tmp_path):
    files = " ".join([str(tmp_path / "ok.csv")] * 60)
    command = f"set -o pipefail; {EDGE} replay {winding} winding {files} | head -1"
    done = subprocess.run(["bash", "-c", command], capture_output=True, text=True)
    assert (done.returncode, done.stderr, len(done.stdout.splitlines())) == (0, "", 1)


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name)
def test_the_shipped_configs_lack_only_their_models(edge, tmp_path, path):
    outcome = edge("check", shutil.copy(path, tmp_path))
    assert outcome.code == 0 or outcome.refused("has no model yet")
    assert ConfigFile(path).names("monitors")


def test_training_warns_of_a_fault_in_the_baseline(edge, winding, tmp_path):
    motor = Motor()
    currents = np.concatenate([motor.run(12_000), motor.run(3000, "short_a"), motor.run(9000)])
    trained = edge("train", winding, "winding", write_currents(tmp_path / "x.csv", currents))
    assert trained.code == 0
    assert "WARNING the baseline may hold a fault: from 12.199 s to 14.999 s" in trained.err


def test_a_long_export_in_local_time_replays_as_the_wide_file(edge, tmp_path):
    config = write(tmp_path / "c.toml", OIL.replace('time = "hours"', ""))
    hours = np.arange(0, 301, 12)
    dates, tbn = np.datetime64("2025-01-01T00:00") + hours.astype("timedelta64[h]"), Oil().tbn(hours)
    wide = edge("replay", config, "oil", write_table(tmp_path / "x.csv", date=dates.astype(str), tbn=tbn))
    local = (dates + np.timedelta64(1, "h")).astype(str)
    long = write_table(
        tmp_path / "x.csv", date=local.repeat(2), tag=["iron", "TBN"] * 26, value=tbn.repeat(2)
    )
    assert edge("replay", config, "oil", long, "--zone", "Europe/Berlin").results == wide.results


def test_training_says_when_it_had_to_assume_the_times(edge, tmp_path):
    config, path = write(tmp_path / "c.toml", WINDING), write_currents(tmp_path / "x.csv", Motor().run(4000))
    assert "rows count as 1 s apart" in edge("train", config, "winding", path).err
    assert "rows count as" not in edge("train", config, "winding", path, "--rate", 1000).err
