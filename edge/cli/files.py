"""The arguments that commands on recorded data share."""

import argparse
import dataclasses
import gc
import logging
from collections.abc import Iterable
from pathlib import Path

from edge.analysis.dataset import Dataset
from edge.cli.values import names, positive
from edge.config import ConfigFile
from edge.errors import EdgeError
from edge.monitors import MonitorSettings
from edge.monitors.vibration import VibrationSettings
from edge.recordings import Dialect
from edge.sources import SourceSettings
from edge.sources.file import FileSettings
from edge.store.models import ModelFiles

log = logging.getLogger(__name__)


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG")
    parser.add_argument("monitor", metavar="MONITOR", help="a name under [monitors] in the config")
    parser.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="CSV or similar, xlsx, WAV, Parquet, TDMS, MATLAB, or a folder of snapshots",
    )
    add_reading_arguments(parser)


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--label", metavar="COLUMN", help="the column that names each row's condition")
    parser.add_argument(
        "--by",
        type=names,
        default=(),
        metavar="COLUMN",
        help="each value is a separate machine; several columns may be given, with commas",
    )
    files = parser.add_argument_group("how to read the files")
    files.add_argument("--columns", type=names, metavar="A,B,C", help="names, for files without a header")
    files.add_argument(
        "--timestamp", metavar="COLUMN", help="the column of dates or of seconds, or DATE,TIME"
    )
    files.add_argument("--zone", metavar="NAME", help="of local times, such as Europe/Berlin (default: UTC)")
    files.add_argument(
        "--rate",
        dest="rate_hz",
        type=positive,
        metavar="HZ",
        help="rows a second (default: the source's rate_hz)",
    )
    files.add_argument(
        "--raw", action="store_true", help="the readings still need the source's scale and offset"
    )
    files.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    files.add_argument("--dates", choices=["dmy", "mdy", "ymd"], help="the order of day, month and year")
    files.add_argument("--encoding", metavar="NAME", help="such as cp1251 (default: UTF-8, UTF-16 or cp1252)")
    files.add_argument("--sheet", metavar="NAME", help="or a TDMS group (default: the one with the columns)")
    files.add_argument("--quality", metavar="COLUMN", help="the column that marks readings as good or bad")
    files.add_argument("--good", type=names, metavar="A,B", help="what that column says of good readings")
    files.add_argument(
        "--every", metavar="TIME", help="between a folder's snapshots, if they are only numbered"
    )
    long = parser.add_argument_group(
        "long exports, with a row for each reading; these are usually recognised"
    )
    long.add_argument("--tag", metavar="COLUMN", help="the column that names each reading's channel")
    long.add_argument("--value", metavar="COLUMN", help="the column of readings")


def add_normal_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--normal",
        type=names,
        default=(),
        metavar="LABEL",
        help="labels that mean healthy, beside 'normal', 0 and none",
    )


def open_dataset(config: ConfigFile, arguments: argparse.Namespace) -> Dataset:
    """The files are the source's, even if the monitor reads another's figures."""
    head, *readers = chain = config.chain(arguments.monitor)
    settings = config.monitor(head)
    source = config.source_of(settings)
    if arguments.raw and source is None:
        raise EdgeError(f"--raw needs a scale and offset, but monitors.{head} has no source")
    dataset = dataset_for(settings, source, arguments.files, arguments, arguments.label)
    for read, reader in zip(chain, readers, strict=False):
        make_pipeline = ModelFiles(config).pipeline_maker(read, getattr(arguments, "asset", None))
        dataset = dataclasses.replace(
            dataset, settings=config.monitor(reader), upstream=(dataset, make_pipeline)
        )
    return dataset


def dataset_for(
    settings: MonitorSettings,
    source: SourceSettings | None,
    paths: Iterable[Path],
    arguments: argparse.Namespace,
    label: str | None,
    extra: tuple[str, ...] = (),
    beside: Iterable[MonitorSettings] = (),
) -> Dataset:
    """What the flags leave open is taken from the source. The monitors `beside` it read the same files."""
    # Rows are many short-lived lists, and looking them over takes a quarter of the reading.
    gc.set_threshold(50_000)
    if isinstance(source, FileSettings):
        dialect = source.dialect
    else:
        dialect = Dialect(rate_hz=source.rate_hz if source else None)
    flags = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(Dialect)}
    dialect = dataclasses.replace(
        dialect, **{name: value for name, value in flags.items() if value is not None}
    )
    readers = [settings, *beside]
    if arguments.rate_hz and arguments.rate_hz != (source and source.rate_hz):  # which the config has checked
        for reader in readers:
            reader.check_rate(arguments.rate_hz)
    waveform = any(isinstance(reader, VibrationSettings) for reader in readers)
    units = source if arguments.raw else None
    if units and units.scale == 1 and units.offset == 0:
        log.warning("--raw has no effect, since the source has no scale or offset")
    return Dataset(
        settings,
        tuple(paths),
        dialect,
        arguments.by,
        label,
        units,
        extra,
        ranges=source,
        carried=extra,
        waveform=waveform,
        rate_asked=bool(arguments.rate_hz),
    )
