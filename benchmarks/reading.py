"""One region from a 100 MB table, against ``pandas.read_csv`` of the same file.

python benchmarks/reading.py

Each time is the least of three runs in a fresh process, without imports.
"""

import datetime
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import fresh, machine, megabytes, timed, verdict

BYTES, DAYS, RUNS = 100_000_000, 1000, 3
DATES = [datetime.date(2020, 3, 1) + datetime.timedelta(day) for day in range(DAYS)]


def counts(region, day):
    """A running total that is quick to make and to check."""
    return (region % 97 + 1) * day


def by_county(regions, quote="", name="County"):
    """As the New York Times has it: by date, then by county."""
    yield "date,county,state,fips,cases,deaths\n"
    for day, date in enumerate(DATES):
        for i in range(regions):
            labels = (f"{quote}{text}{quote}" for text in (date, f"{name} {i}", f"State {i % 50}"))
            yield f"{','.join(labels)},{i},{counts(i, day)},{day // 9}\n"


def by_country(regions):
    """As Our World in Data has it: by country, with sixty more columns."""
    yield f"location,date,cases,{','.join(f'rate_{k}' for k in range(60))}\n"
    rng = np.random.default_rng(0)
    rates = [",".join(f"{x:.3f}" if x > 30 else "" for x in rng.uniform(0, 99, 60)) for _ in DATES]
    for i in range(regions):
        yield from (f"Land {i},{d},{counts(i, k)},{rates[k]}\n" for k, d in enumerate(DATES))


def wide(regions):
    """As Johns Hopkins has it: a column for each date."""
    yield f"Admin2,Lat,{','.join(f'{d.month}/{d.day}/{d:%y}' for d in DATES)}\n"
    for i in range(regions):
        yield f"Area {i},{i / 400},{','.join(str(counts(i, day)) for day in range(DAYS))}\n"


#: The lines for some regions, and the options that choose one.
TABLES = {
    "by county": (by_county, {"where": {"county": "County 7"}}),
    "by county, chosen by a short code": (by_county, {"where": {"fips": 7}}),
    "by county, a state's counties summed": (
        by_county,
        {"where": {"state": "State 7"}, "summed": True},
    ),
    "by county, all text quoted": (lambda n: by_county(n, '"'), {"where": {"county": "County 7"}}),
    "by county, names beyond ASCII": (
        lambda n: by_county(n, name="Köln"),
        {"where": {"county": "Köln 7"}},
    ),
    "by country, 63 columns": (by_country, {"where": {"location": "Land 7"}}),
    "a column for each date": (wide, {"where": {"Admin2": "Area 7"}}),
}


def child(who, name, path):
    """Print the seconds and the memory that one reader takes, and the total that it finds."""
    import pandas as pd

    from transcribe.epidemic import read_counts

    def ours():
        return int(np.nansum(read_counts(path, "cases", totals=True, **TABLES[name][1]).values))

    before = megabytes()
    total, seconds = timed(ours if who == "ours" else lambda: len(pd.read_csv(path)))
    print(json.dumps({"seconds": seconds, "MB": megabytes() - before, "total": total}))


def main():
    """Write each table, and read it both ways."""
    print(machine())
    ratios, made = [], None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (lines, options) in TABLES.items():
            if lines is not made:
                each = (len("".join(lines(120)).encode()) - len("".join(lines(100)).encode())) / 20
                regions, made = int(BYTES / each) + 1, lines
                with path.open("w", encoding="utf-8") as file:
                    file.writelines(lines(regions))
            runs = [
                [fresh("reading.py", who, name, path) for who in ("ours", "pandas")]
                for _ in range(RUNS)
            ]
            ours, theirs = (min(own, key=lambda r: r["seconds"]) for own in zip(*runs, strict=True))
            parts = range(7, regions, 50) if options.get("summed") else [7]
            assert ours["total"] == sum(counts(i, DAYS - 1) for i in parts)
            ratio = ours["seconds"] / theirs["seconds"]
            ratios += [ratio] * (len(parts) == 1)
            print(
                f"{name}, {path.stat().st_size / 1e6:.0f} MB: {ours['seconds']:.2f} s and "
                f"{ours['MB']:.0f} MB, against {theirs['seconds']:.2f} s and {theirs['MB']:.0f} MB"
                f"; {ratio:.2f} times",
                flush=True,
            )
    verdict("the worst ratio to pandas, for one region", max(ratios), 2, at_least=False)


if __name__ == "__main__":
    child(*sys.argv[1:]) if sys.argv[1:] else main()
