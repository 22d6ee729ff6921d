import runpy
from functools import partial

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

from benchmarks._runner import FIGURES, RESULTS, ROOT, markdown_table, parse_options, run_study


class Scaling:
    """A replicate that records its calls, and can be interrupted."""

    def __init__(self, stop_at=None):
        self.stop_at, self.seeds = stop_at, []

    def run(self, seed, by):
        if seed == self.stop_at:
            raise KeyboardInterrupt
        self.seeds.append(seed)
        return [{"value": np.float64(seed) * by, "count": np.int64(seed), "missing": np.nan}]


def test_an_interrupted_study_resumes_with_nothing_lost(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run_study("s", Scaling(stop_at=3).run, {"by": 0.1}, 5, cache=tmp_path)
    second = Scaling()
    resumed = run_study("s", second.run, {"by": 0.1}, 5, cache=tmp_path)
    assert second.seeds == [3, 4]
    seeds = np.arange(5)
    expected = {"seed": seeds, "value": seeds * 0.1, "count": seeds, "missing": np.nan}
    pd.testing.assert_frame_equal(resumed, pd.DataFrame(expected), check_exact=True)


@pytest.mark.parametrize(("by", "version"), [(3, 1), (2, 2)])
def test_other_settings_or_another_version_reuse_nothing(tmp_path, by, version):
    run_study("s", Scaling().run, {"by": 2}, 3, cache=tmp_path)
    second = Scaling()
    table = run_study("s", second.run, {"by": by}, 3, version=version, cache=tmp_path)
    assert second.seeds == [0, 1, 2]
    assert table["value"].tolist() == [0, by, 2 * by]


def test_a_smaller_study_takes_the_first_seeds_and_repeats_a_damaged_one(tmp_path):
    run_study("s", Scaling().run, {"by": 2}, 5, cache=tmp_path)
    next(tmp_path.glob("*/1.json")).write_text('[{"val')
    second = Scaling()
    assert run_study("s", second.run, {"by": 2}, 3, cache=tmp_path)["value"].tolist() == [0, 2, 4]
    assert second.seeds == [1]


def test_workers_give_the_records_in_the_order_of_the_seeds(tmp_path):
    with parallel_config(backend="threading"):
        table = run_study("s", Scaling().run, {"by": 2}, 20, n_jobs=2, cache=tmp_path)
    assert table["value"].tolist() == list(range(0, 40, 2))


def test_a_failure_names_its_seed():
    with pytest.raises(ZeroDivisionError, match="seed 2"):
        run_study("s", lambda seed: [{"value": 1 / (seed - 2)}], {}, 4, cache=None)


def test_settings_that_cannot_be_told_apart_are_refused(tmp_path):
    with pytest.raises(TypeError, match="Pass a name instead"):
        run_study("s", Scaling().run, {"by": object()}, 1, cache=tmp_path)
    with pytest.raises(TypeError, match="plain function"):
        run_study("s", partial(Scaling().run, by=2), {}, 1, cache=tmp_path)


def test_a_quick_run_writes_outside_the_repository(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    options = parse_options("", ["a", "b"], ["--quick"])
    assert options.cache is None
    assert options.only == ("a", "b")
    assert not options.results.is_relative_to(ROOT)
    assert not options.figures.is_relative_to(ROOT)
    options.save_table(pd.DataFrame({"x": [1 / 3]}), "third")
    assert (options.results / "third.csv").read_text() == "x\n0.33333\n"


@pytest.mark.parametrize("folder", [RESULTS, FIGURES])
def test_a_quick_run_refuses_the_committed_folders(folder, capsys):
    with pytest.raises(SystemExit):
        parse_options("", ["a"], ["--quick", "--output", str(folder)])
    assert "would overwrite" in capsys.readouterr().err


def test_markdown_keeps_whole_numbers_and_blanks_missing_ones():
    table = pd.DataFrame({"age": [21, 30], "bias": [-0.001, np.nan]})
    assert markdown_table(table, 2) == "| age | bias |\n|---:|---:|\n| 21 | 0.00 |\n| 30 |  |"


def test_a_study_run_as_a_program_has_a_module_that_workers_can_import(tmp_path, monkeypatch):
    (tmp_path / "small_study.py").write_text(
        "import pandas as pd\n"
        "from benchmarks._studies import main\n"
        "def module(options): return pd.DataFrame({'name': [__name__]})\n"
        "if __name__ == '__main__': main(None, 'small', [module])\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sys.argv", ["small_study", "--output", str(tmp_path)])
    runpy.run_module("small_study", run_name="__main__", alter_sys=True)
    assert (tmp_path / "small_module.csv").read_text() == "name\nsmall_study\n"
