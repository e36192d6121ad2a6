import numpy as np

from edge.daemon.blackbox import Archive, BlackBox
from edge.engine.pipeline import Pipeline
from edge.recordings import Dialect, Recording
from edge.samples import Block
from edge.sources import SourceSettings
from tests.support.monitors import settings_for


def box_in(archive, title="fan-wear"):
    pipeline = Pipeline(settings_for("degradation", channels=["x"], limit=1))
    return BlackBox(archive, title, pipeline, SourceSettings(kind="mqtt"), 1.0)


def rows(start, stop, gap=False):
    count = np.arange(float(start), stop)
    return Block(("other", "x"), np.column_stack([-count, count / 3]), count, 1.7e9, gap)


def test_it_holds_what_came_before_and_after_with_times_and_gaps(tmp_path):
    archive = Archive(tmp_path, 10**6)
    box = box_in(archive, "../fan")
    box.keep(rows(0, 5000, gap=True))
    box.keep(rows(5000, 5100, gap=True))
    name = box.start("Why, oh why.", 0)
    box.keep(rows(5100, 8000))  # more than the ring holds
    assert box.start("Worse.", 1) == name and box.tick(5, True) == 7
    assert box.tick(10, True) == np.inf
    box.keep(rows(8000, 9000))
    archive.close(10)
    (chunk,) = Recording(tmp_path / name, Dialect(), ("x",)).chunks()
    expected = np.arange(5100 - 1024, 8000)
    assert chunk.block.values[:, 0].tolist() == (expected / 3).tolist()
    assert chunk.block.times_s.tolist() == (expected + 1.7e9).tolist()
    assert expected[chunk.gaps].tolist() == [5000]


def test_the_folder_keeps_to_its_cap_by_losing_the_oldest_and_only_its_own_files(tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    archive, names = Archive(tmp_path, 100_000), []
    for at in range(6):
        box = box_in(archive, str(at))
        box.keep(rows(0, 1000))
        names.append(box.start("", 0))
    archive.close(10)
    assert sorted(path.name for path in tmp_path.iterdir()) == [*names[-2:], "notes.csv"]
    assert archive.counts == {"saved": 6, "skipped": 0, "deleted": 4, "rows_dropped": 0}
    box.keep(rows(1000, 4000))
    box.finish()
    archive.close(10)
    assert 90_000 < sum(path.stat().st_size for path in tmp_path.glob("2*")) <= 100_000
    assert archive.counts["rows_dropped"] > 0


def test_an_alarm_that_keeps_coming_is_recorded_five_times_and_then_hourly(tmp_path):
    archive = Archive(tmp_path, 10**6)
    box, recorded = box_in(archive), []
    for minute in range(150):
        box.keep(rows(minute, minute + 1))
        recorded += [minute] * bool(box.start("", 60.0 * minute))
        box.finish()
    archive.close(10)
    assert (recorded, archive.counts["skipped"]) == ([0, 1, 2, 3, 4, 60, 120], 143)


def test_a_folder_that_cannot_be_written_is_a_problem_and_no_more(tmp_path):
    (tmp_path / "file").touch()
    archive = Archive(tmp_path / "file" / "box", 10**6)
    box = box_in(archive)
    box.keep(rows(0, 10))
    box.start("", 0)
    archive.close(10)
    assert "Not a directory" in archive.problem and archive.counts["rows_dropped"] == 10
