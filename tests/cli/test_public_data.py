"""Each monitor on real data, through the commands. benchmarks/accuracy.py has the full figures."""

import numpy as np

from tests.support.files import public, public_runs, write, write_table

TURBINE = ["AT", "AP", "AH", "AFDP", "GTEP", "TIT", "TAT", "TEY", "CDP"]
TURBOFAN = ["unit", "cycle", "a", "b", "c", *(f"s{at}" for at in range(1, 22))]


def test_hydraulic_leakage(edge, tmp_path):
    table = (
        f'kind = "classifier"\nchannels = {[f"se{at}" for at in range(60)]}\nfeatures = {{ kind = "pca" }}'
    )
    config = write(tmp_path / "c.toml", f'[monitors.m]\n{table}\nclasses = ["none", "weak", "severe"]')
    data = public("hydraulic/leakage.csv.gz")
    assert edge("train", config, "m", data).code == 0
    assert edge("evaluate", config, "m", data, "--label", "leakage", "--json").results[0]["error"] < 0.03


def test_bearing_faults_at_a_load_never_seen(edge, tmp_path):
    runs = public_runs("bearing-cwru/vibration.csv.gz", ("load_hp", "fault"), ("accel",))
    faults = sorted({fault for _, fault in runs})
    table = f'kind = "classifier"\nchannels = ["accel"]\nclasses = {faults}\nfeatures = {{ kind = "bands" }}'
    config = write(tmp_path / "c.toml", f"[monitors.m]\n{table}")
    files = [write_table(tmp_path / f"{f}.csv", accel=runs["0", f][:, 0], fault=[f] * 61_440) for f in faults]
    assert edge("train", config, "m", *files, "--label", "fault").code == 0
    for fault in faults:
        found = edge(
            "replay", config, "m", write_table(tmp_path / "x.csv", accel=runs["2", fault][:, 0])
        ).results
        assert np.mean([result["state"] == fault for result in found]) > 0.9


def test_gas_turbine_sensors(edge, tmp_path):
    lines = public("gas-turbine/gt_2011.csv").read_text().splitlines(keepends=True)
    config = write(tmp_path / "c.toml", f'[monitors.m]\nkind = "sensors"\nchannels = {TURBINE}')
    names = "--columns", ",".join([*TURBINE, "CO", "NOX"])
    assert edge("train", config, "m", write(tmp_path / "old.csv", "".join(lines[:4000])), *names).code == 0
    new = write(tmp_path / "new.csv", "".join(lines[4000:4600]))
    (figures,) = edge("evaluate", config, "m", new, *names, "--json", "--cases", 6).results
    assert figures["enf"] < 0.05
    assert figures["eff"] < 0.35


def test_turbofan_lives(edge, tmp_path):
    table = f'kind = "trajectories"\nchannels = {TURBOFAN[5:]}\ntime = "cycle"\nlibrary = 20'
    config = write(tmp_path / "c.toml", f"[monitors.m]\n{table}")
    shared = "--columns", ",".join(TURBOFAN), "--by", "unit"
    assert edge("train", config, "m", public("turbofan/train_FD001.txt.gz"), *shared).code == 0
    truth = "--truth-file", public("turbofan/RUL_FD001.txt.gz"), "--last", "--cap", 125
    (figures,) = edge(
        "evaluate", config, "m", public("turbofan/test_FD001.txt.gz"), *shared, *truth, "--json"
    ).results
    assert (figures["runs"], figures["rmse"] < 18, figures["coverage"] >= 0.8) == (100, True, True)
