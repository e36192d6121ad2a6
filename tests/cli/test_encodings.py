import pytest

from edge.config import ConfigFile
from tests.support.files import CAPACITY


@pytest.mark.parametrize(
    ("name", "encoding"), [("Шлюз-7", "cp1251"), ("泵1", "gbk"), ("ポンプ", "shift_jis")]
)
def test_a_name_that_an_unknown_encoding_has_garbled_is_refused_by_check_and_still_loads(
    edge, tmp_path, caplog, name, encoding
):
    (path := tmp_path / "c.toml").write_bytes(CAPACITY.replace('"cell"', f'"{name}"').encode(encoding))
    assert edge("check", path).refused("garbled name", "save it as UTF-8")
    assert ConfigFile(path).load().monitors and "garbled name" in caplog.text


@pytest.mark.parametrize(
    ("name", "comment", "encoding"),
    [("Größe-ção", "", "cp1252"), ("pump", "шлюз", "cp1251"), ("Шлюз", "", "utf-8")],
)
def test_western_names_and_foreign_comments_are_not(edge, tmp_path, name, comment, encoding):
    (path := tmp_path / "c.toml").write_bytes(
        CAPACITY.replace('"cell"', f'"{name}" # {comment}').encode(encoding)
    )
    assert f"/{name}/summary" in edge("check", path).out
