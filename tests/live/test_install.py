import shutil
import subprocess
import sys
import zipfile

from tests.support.files import ROOT


def test_the_wheel_holds_every_module_and_the_firmware(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__"))
    wheel = [
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "--no-deps",
        "--no-build-isolation",
        "-q",
        "-w",
        tmp_path,
        source,
    ]
    subprocess.run(wheel, check=True)
    packed = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    files = [file for package in ("edge", "firmware_bridge") for file in (source / package).rglob("*")]
    assert {str(file.relative_to(source)) for file in files if file.is_file()} <= packed
