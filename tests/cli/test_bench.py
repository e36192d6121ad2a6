import shutil

from tests.support.files import ROOT


def test_every_source_and_monitor_is_measured_without_touching_a_port(edge, tmp_path):
    config = shutil.copytree(ROOT / "tests" / "fixtures" / "v1", tmp_path / "site") / "demo.toml"
    (figures,) = edge("bench", config, "--json", "--seconds", 0.1).results
    assert len(figures["parts"]) == 10
    assert min(figures["parts"].values()) > 0
    assert abs(figures["core_share"] - sum(figures["parts"].values())) < 1e-5
    assert "monitor valve" in edge("bench", config, "--seconds", 0.01).out
    assert not (tmp_path / "site" / "demo.state").exists()
