import json
import sys

import pytest

from rjcache._tools.simulate.plots import check_can_draw
from tests.support import error_line, run_rjcache

SMALL = ("--objects", 200, "--bins", 20, "--trials", 2)
COLUMNS = "experiment,metric,objects,bins,epsilon,virtual,algorithm,mean,std"


@pytest.mark.parametrize("experiment", ["static", "dynamic"])
def test_json_has_a_row_for_each_setting_and_a_seed_fixes_it(experiment):
    def variances(seed):
        several = ("--epsilon", "0.1,1", "--algorithm", "ch", "--algorithm", "rehash")
        done = run_rjcache("simulate", experiment, *SMALL, *several, "--seed", seed, "--json")
        rows = json.loads(done.stdout)
        assert {",".join(row) for row in rows} == {COLUMNS}
        return {
            (r["epsilon"], r["algorithm"]): r["mean"] for r in rows if r["metric"] == "variance"
        }

    first = variances(1)
    assert set(first) == {(0.1, "ch"), (0.1, "rehash"), (1, "ch"), (1, "rehash")}
    assert first == variances(1) != variances(2)


def test_a_table_is_printed_and_the_figures_drawn(tmp_path):
    done = run_rjcache("simulate", "static", *SMALL, "--plot", tmp_path / "figures.png")
    assert "ε = 0.3, capacity 13" in done.stdout
    assert (tmp_path / "figures.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--epsilon", "0"), "above 0"),
        (("--epsilon", "much"), "'much' is not a number"),
        (("--algorithm", "maglev"), "one of rjch, chbl"),
        (("--virtual", "2000"), "half of the array"),
        (("--plot", "missing/figures.png"), "no directory"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    assert cause in error_line(run_rjcache("simulate", "static", *arguments))


def test_a_missing_matplotlib_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ValueError, match="needs matplotlib"):
        check_can_draw(tmp_path / "figures.png")
