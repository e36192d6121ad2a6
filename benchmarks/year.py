"""Months and years of real plant data through `edge backtest`, with the defaults: python -m benchmarks.year"""

import csv
import datetime
import gzip
import json
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import edge, run_parts, table
from tests.support.files import public, write_table

HOUR, DAY = 3600, 86_400
YEAR = 365.25 * DAY
KINDS = ("states", "sensors")

GAS = ["AT", "AP", "AH", "AFDP", "GTEP", "TIT", "TAT", "TEY", "CDP", "CO", "NOX"]
HOT_PATH, WEATHER_AND_LOAD = ["GTEP", "TIT", "TAT", "CDP"], ["AT", "AP", "AH", "TEY"]
RAMPS = ((60, 1), (150, -1), (230, 1))  # the day on which each begins, and its sign

WIND_CONDITIONS = ["Amb_WindSpeed_Avg", "Amb_Temp_Avg", "Grd_Prod_Pwr_Avg", "Gen_RPM_Avg"]
WIND_PARTS = {
    "generator": [f"Gen_{part}_Temp_Avg" for part in ("Bear", "Bear2", "Phase1", "Phase2", "Phase3")],
    "gearbox": ["Gear_Oil_Temp_Avg", "Gear_Bear_Temp_Avg"],
    "transformer": [f"HVTrafo_Phase{phase}_Temp_Avg" for phase in (1, 2, 3)],
}


def backtest(folder: Path, file: Path, *words: object, **keys: object) -> list[dict[str, Any]]:
    """The events about the machine or its sensors. An alarm for lost data is none of those."""
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    (folder / "edge.toml").write_text("\n".join(["[monitors.m]", *lines, 'alarm = { data = "ok" }']))
    return edge("backtest", folder / "edge.toml", file, "--no-report", *words)


def alarms(events: list[dict[str, Any]], end_s: float) -> list[tuple[float, float, set[str]]]:
    """Each one's start, end and channels."""
    found: list[tuple[float, float, set[str]]] = []
    for event in events:
        if event["was"] == "ok":
            found.append((event["ts"] / 1000, end_s, set()))
        if event["verdict"] == "ok":
            found[-1] = (found[-1][0], event["ts"] / 1000, found[-1][2])
        found[-1][2].update(event["suspects"])
    return found


def share(found: list[tuple[float, float, set[str]]], start_s: float, end_s: float) -> str:
    return f"{sum(max(min(b, end_s) - max(a, start_s), 0) for a, b, _ in found) / (end_s - start_s):.1%}"


def seconds(text: str) -> float:
    return datetime.datetime.fromisoformat(text).replace(tzinfo=datetime.UTC).timestamp()


def times_of(path: Path) -> Any:
    with gzip.open(path, "rt") as file:
        return np.array([seconds(row[0]) for row in list(csv.reader(file))[1:]])


def gas_year(year: int) -> Any:
    return np.loadtxt(public(f"gas-turbine/gt_{year}.csv"), delimiter=",")


def gas_events(folder: Path, rows: Any, kind: str, conditions: list[str]) -> list[dict[str, Any]]:
    file = write_table(folder / "gas.csv", **dict(zip(GAS, rows.T, strict=True)))
    keys = {"kind": kind, "channels": HOT_PATH, "conditions": conditions, "learn": "30d"}
    return backtest(folder, file, "--rate", 1 / HOUR, **keys)


def ramp(
    folder: Path, rows: Any, kind: str, conditions: list[str], name: str, day: int, days: int, sign: int
) -> Any:
    """Days until the channel is named in the alarm that stands at the ramp's end; NaN if there is none."""
    start, end = 24 * day, 24 * (day + days)
    rows = rows[:end].copy()
    column = rows[:, GAS.index(name)]
    column[start:] += sign * 3 * column[: 24 * 30].std() * np.linspace(0, 1, end - start)
    events = gas_events(folder, rows, kind, conditions)
    if not events or events[-1]["verdict"] == "ok":
        return np.nan
    standing = events[max(at for at, event in enumerate(events) if event["was"] == "ok") :]
    named = [event["ts"] / 1000 for event in standing if name in event["suspects"]]
    return max(named[0] / DAY - day, 0) if named else np.nan


def gas_turbine(folder: Path, kinds: tuple[str, ...] = KINDS) -> None:
    years, rows = {year: gas_year(year) for year in (2011, 2012)}, []
    both, second = np.vstack(list(years.values())), len(years[2011]) // 24 + 60
    for kind in kinds:
        for conditions in (WEATHER_AND_LOAD, []):
            row: list[object] = [f"`{kind}`", "yes" if conditions else "no"]
            for data in years.values():
                end_s = len(data) * HOUR
                found = alarms(gas_events(folder, data, kind, conditions), end_s)
                row.append(f"{share(found, 30 * DAY, end_s)}, {len(found) * YEAR / (end_s - 30 * DAY):.1f}")
            cases = [(data, name, *start) for data in years.values() for name in HOT_PATH for start in RAMPS]
            quick = np.array([ramp(folder, data, kind, conditions, n, d, 30, s) for data, n, d, s in cases])
            slow = np.array([ramp(folder, both, kind, conditions, name, second, 180, 1) for name in HOT_PATH])
            for delays in (quick, slow):
                found_in = delays[np.isfinite(delays)]
                row.append(f"{len(found_in)} of {len(delays)}, {np.median(found_in):.0f} d")
            rows.append(row)
    header = [
        "kind",
        "conditions",
        "2011: in alarm, alarms a year",
        "2012",
        "30-day ramps named, median delay",
    ]
    table("Gas turbine", [*header, "180-day ramps"], rows)


def chiller(folder: Path) -> None:
    path = public("chiller/plant.csv.gz")
    with gzip.open(path, "rt") as file:
        names = file.readline().strip().split(",")[1:]
    watched = [name for name in names if "Energy" in name or "Cooling Water" in name]
    times_s, rows = times_of(path), []
    for kind in KINDS:
        keys = {
            "channels": watched,
            "conditions": [name for name in names if name not in watched],
            "learn": "7d",
        }
        found = alarms(backtest(folder, path, kind=kind, **keys), times_s[-1])
        rows.append([f"`{kind}`", share(found, times_s[0] + 7 * DAY, times_s[-1]), len(found)])
    table("Chiller", ["kind", "in alarm", "alarms"], rows)


def wind_turbines(folder: Path) -> None:
    with public("wind-turbines/failures.csv").open() as file:
        failures = list(csv.DictReader(file))
    channels, shares, notices = [name for part in WIND_PARTS.values() for name in part], [], {}
    for turbine in ("T01", "T06"):
        path = public(f"wind-turbines/{turbine}.csv.gz")
        times_s = times_of(path)
        for kind in KINDS:
            keys = {"kind": kind, "channels": channels, "conditions": WIND_CONDITIONS, "learn": "92d"}
            found = alarms(backtest(folder, path, **keys), times_s[-1])
            days = [
                f"{datetime.datetime.fromtimestamp(a, datetime.UTC):%Y-%m-%d} ({_parts(c)})"
                for a, _, c in found
            ]
            shares.append(
                [turbine, f"`{kind}`", share(found, times_s[0] + 93 * DAY, times_s[-1]), ", ".join(days)]
            )
            for failure in (failure for failure in failures if failure["machine"] == turbine):
                at_s = seconds(failure["time"].removesuffix("Z"))
                warned = [(a, c) for a, b, c in found if a <= at_s and b >= at_s - 30 * DAY]
                notice = (
                    f"{(at_s - warned[0][0]) / DAY:.1f} d ({_parts(warned[0][1])})" if warned else "missed"
                )
                notices.setdefault((turbine, failure["time"][:10], failure["description"]), []).append(notice)
    table("Wind turbines", ["turbine", "kind", "in alarm", "alarms"], shares)
    rows = [[*failure, *each] for failure, each in notices.items()]
    table("Wind turbines' failures", ["turbine", "logged", "as", "`states`", "`sensors`"], rows)


def _parts(channels: set[str]) -> str:
    return ", ".join(part for part, own in WIND_PARTS.items() if channels & set(own))


def bearings(folder: Path) -> None:
    channels = [f"bearing{n}_{figure}" for n in (1, 2, 3, 4) for figure in ("Std", "Kurtosis")]
    rows = []
    for test, days in ((1, 3), (2, 1)):
        path = public(f"bearing-ims/test{test}.csv.gz")
        times_s = times_of(path)
        found = alarms(
            backtest(folder, path, kind="states", channels=channels, learn=f"{days}d"), times_s[-1] + 60
        )
        running_s = np.cumsum(np.minimum(np.diff(times_s), 3 * np.median(np.diff(times_s))))
        early = times_s[
            np.searchsorted(running_s, days * DAY) : int(0.6 * len(times_s)) if test == 1 else 500
        ]
        alarmed = np.mean([any(a <= time_s < b for a, b, _ in found) for time_s in early])
        last = next((a for a, b, _ in found if b >= times_s[-1] - HOUR), times_s[-1])
        row = [
            f"{alarmed:.1%}",
            share(found, times_s[-1] - DAY, times_s[-1]),
            f"{(times_s[-1] - last) / DAY:.1f} d",
        ]
        rows.append([test, f"{days} d", *row, len(found)])
    table(
        "Bearings", ["test", "learns", "early rows in alarm", "last day in alarm", "notice", "alarms"], rows
    )


def machine_temperature(folder: Path) -> None:
    path = public("machine-temperature/temperature.csv.gz")
    with public("machine-temperature/anomalies.csv").open() as file:
        marked = [(seconds(row["start"]), seconds(row["end"])) for row in csv.DictReader(file)]
    times_s, rows = times_of(path), []
    for kind in KINDS:
        found = alarms(backtest(folder, path, kind=kind, channels=["value"], learn="7d"), times_s[-1])
        hits = np.array([[a <= end and b >= start for start, end in marked] for a, b, _ in found]).reshape(
            -1, 4
        )
        row = [f"{hits.any(axis=0).sum()} of 4", int((~hits.any(axis=1)).sum())]
        rows.append([f"`{kind}`", *row, share(found, times_s[0] + 7 * DAY, times_s[-1])])
    table("Machine temperature", ["kind", "anomalies found", "other alarms", "in alarm"], rows)


if __name__ == "__main__":
    run_parts(
        {
            "gas-turbine-states": lambda folder: gas_turbine(folder, ("states",)),
            "gas-turbine-sensors": lambda folder: gas_turbine(folder, ("sensors",)),
            "chiller": chiller,
            "wind-turbines": wind_turbines,
            "bearings": bearings,
            "machine-temperature": machine_temperature,
        }
    )
