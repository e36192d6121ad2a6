import math
import re

import numpy as np
import pytest

from edge.analysis import prognosis
from edge.simulate.motor import Motor
from edge.simulate.oil import Oil
from edge.simulate.turbine import SENSORS, Turbine
from tests.support.files import WINDING, drive, write, write_currents, write_table

OIL = '[monitors.m]\nkind = "degradation"\nchannels = ["tbn"]\ntime = "hours"\nlimit = 6\n'
CLASSES = '[monitors.m]\nkind = "classifier"\nchannels = ["x"]\nclasses = ["low", "high"]\n'


def test_detection_figures_and_a_report_that_keeps_names_as_text(edge, tmp_path):
    config, motor, name = write(tmp_path / "c.toml", drive() + WINDING), Motor(seed=1), "<script>$x^$"
    edge("train", config, "winding", write_currents(tmp_path / "ok.csv", Motor().run(20_000)))
    # 10 healthy windows, 10 of a fault, 10 healthy, and 10 of a fault that the labels do not admit.
    currents = np.concatenate([motor.run(2000, fault) for fault in (None, "bearing", None, "bearing")])
    path = write_currents(tmp_path / "x.csv", currents, y=np.repeat(["0.0", name, "0.0", "0.0"], 2000))
    states = [result["state"] for result in edge("replay", config, "winding", path).results]
    (figures,) = edge("evaluate", config, "winding", path, "--label", "y", "--json").results

    alarms = np.array(states) == "unknown"
    assert figures["f1"] == pytest.approx(2 * 9 / (10 + alarms.sum()))
    assert (figures["false_alarms"], figures["false_alarms_per_hour"], figures["delay_s"]) == (1, 600, 0.2)
    assert figures["confusion"][name] == {"normal": 1, "unknown": 9}
    page = (tmp_path / "winding-report.html").read_text()
    assert ("<script" in page, "&lt;script&gt;$x^$" in page, page.count("data:image/png")) == (False, True, 1)
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert re.search(
        r"false_alarms_per_hour +600 ",
        edge("evaluate", config, "winding", path, "--label", "y", "--no-report").out,
    )
    assert edge("evaluate", config, "winding", path, "--report", path).refused("would overwrite")


def test_the_classifier_stands_beside_repeating_the_last_label(edge, tmp_path):
    config, labels = write(tmp_path / "c.toml", CLASSES), np.tile(np.repeat(["low", "High"], 5), 20)
    path = write_table(
        tmp_path / "x.csv", x=(labels == "High") + np.random.default_rng(0).normal(0, 0.05, 200), y=labels
    )
    (figures,) = edge("evaluate", config, "m", path, "--label", "y", "--json").results
    assert figures["error"] < 0.03
    assert figures["repeat_last_error"] == 0.2
    assert edge("evaluate", config, "m", path).refused("--label")
    typo = write(tmp_path / "typo.csv", "x,y\n0,low\n1,hihg\n")
    assert edge("replay", config, "m", typo, "--label", "y").refused(
        "data row 2", "'hihg'", "did you mean 'high'?"
    )


def test_sensors_under_injected_faults(edge, tmp_path):
    config = write(tmp_path / "c.toml", f'[monitors.m]\nkind = "sensors"\nchannels = {list(SENSORS)}\n')
    old, new = (
        write_table(tmp_path / f"{rows}.csv", **dict(zip(SENSORS, Turbine(rows).run(rows)[0].T, strict=True)))
        for rows in (3000, 300)
    )
    edge("train", config, "m", old)
    (figures,) = edge("evaluate", config, "m", new, "--json", "--cases", 4).results
    assert figures["en"] < 0.02 < figures["eff"] < 0.3
    assert figures["named_rate"] > 0.95 > 0.01 > figures["falsely_named_rate"]


def test_the_truth_of_a_prognosis_may_come_from_the_limit_a_column_or_a_file(edge, tmp_path):
    config, hours = write(tmp_path / "c.toml", OIL), np.arange(0, 600.0, 10)
    tbn = Oil(life_h=499.9, noise=0).tbn(hours)
    whole = write_table(tmp_path / "a.csv", hours=hours, tbn=tbn, left=500 - hours)
    part = write_table(tmp_path / "b.csv", hours=hours[:40], tbn=tbn[:40])
    by_limit, by_column = (
        edge("evaluate", config, "m", whole, "--json", *flags).results for flags in ([], ["--truth", "left"])
    )
    assert by_limit == by_column
    (last,) = edge(
        "evaluate",
        config,
        "m",
        part,
        "--json",
        "--last",
        "--truth-file",
        write(tmp_path / "rul.txt", "110 \n"),
    ).results
    assert last["results"] == 1
    assert last["rmse"] < 3
    assert edge("evaluate", config, "m", part).refused("no run has a failure")
    assert edge("evaluate", config, "m", part, part, "--truth-file", tmp_path / "rul.txt").refused(
        "1 numbers, and there are 2 runs"
    )
    unknown = write(tmp_path / "unknown.txt", "110\nnan\n")
    assert edge("evaluate", config, "m", part, part, "--truth-file", unknown).refused("a finite number")


def test_prognosis_scores_by_hand():
    rows = np.array(  # time, truth, rul, low, high, jitp
        [
            [0, 100, *[math.nan] * 4],
            [25, 75, 105, 80, 185, 80],
            [50, 50, 58, 40, math.inf, 40],
            [75, 25, 12, 6, 30, 6],
        ]
    )
    assert prognosis._accuracy([rows], cap=100) == pytest.approx(
        {
            "results": 4,
            "no_forecast": 1,
            "rmse": math.sqrt((25**2 + 8**2 + 13**2) / 3),
            "nasa_score": math.e - 1,
            "coverage": 2 / 3,
            "jitp_late_rate": 1 / 3,
            "precision_index": (math.exp(-1) + math.exp(-2)) / 3,
        }
    )
    rows[3, 2:5] = 24, 6, 54
    assert prognosis._timeliness([rows]) == pytest.approx(
        {
            "alpha_lambda_25": 0,
            "alpha_lambda_50": 1,
            "alpha_lambda_75": 1,
            "prognostic_horizon": 50,
            "normalised_precision_integral": (math.exp(-1) + math.exp(-2) / 2) / 3,
        }
    )
