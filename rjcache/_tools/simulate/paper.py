"""`make paper`: measure every figure of the paper's tables, and redraw their page and pictures."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from rjcache._tools.simulate.plots import draw, probability_curves
from rjcache._tools.simulate.published import METRICS, TRIALS, Published, published
from rjcache._tools.simulate.summary import Summary, summarize

_SEED = 0
_MARK = "<!-- `make paper` writes everything below. -->"
_DIGITS = {"variance": 2, "full_fraction": 3, "searches": 3, "first_full": 0}
_HEAD = (
    "| Objects | Virtual | ε | Algorithm | Variance | Share full | Bins searched | First full |\n"
    "|--:|--:|--:|---|--:|--:|--:|--:|"
)

Results = list[tuple[Published, Summary]]


def _cell(row: Published, ours: Summary, metric: str) -> str:
    if metric not in row.figures:
        return ""
    text = f"{ours[metric].mean:.{_DIGITS[metric]}f} ({row.figures[metric]})"
    return text if row.is_met(metric, ours[metric].mean) else f"**{text} ✗**"


def _table(results: Results) -> str:
    lines = [_HEAD]
    for row, ours in results:
        setting = row.setting
        cells = [setting.objects, setting.virtual, f"{setting.epsilon:g}", setting.algorithm]
        cells += [_cell(row, ours, metric) for metric in METRICS]
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def _section(experiment: str, results: Results, trials: int, folder: Path) -> str:
    met = [row.is_met(name, ours[name].mean) for row, ours in results for name in row.figures]
    verdict = f"{sum(met)} of {len(met)} figures are met, with {trials} trials a setting."
    print(f"{experiment}: {verdict}")
    first = results[0][0].setting
    drawn = {
        row.setting: ours
        for row, ours in results
        if (row.setting.objects, row.setting.virtual) == (first.objects, first.virtual)
    }
    curves = probability_curves(list(drawn), trials, _SEED) if experiment == "static" else {}
    draw(folder / f"paper-{experiment}.png", drawn, curves)
    return f"## {experiment.capitalize()}\n\n{verdict}\n\n{_table(results)}\n"


def main(page: Path, pictures: Path, trials: int) -> None:
    rows = published()
    with ProcessPoolExecutor() as pool:
        jobs = [
            pool.submit(summarize, TRIALS[r.experiment], r.setting, trials, _SEED) for r in rows
        ]
        results = [(row, job.result()) for row, job in zip(rows, jobs, strict=True)]
    sections = [
        _section(name, [r for r in results if r[0].experiment == name], trials, pictures)
        for name in TRIALS
    ]
    prose = page.read_text(encoding="utf-8").partition(_MARK)[0]
    page.write_text("\n".join([prose + _MARK, "", *sections]), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
