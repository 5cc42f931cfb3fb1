import polars as pl
import pytest

import dslam
from dslam.evaluation import programs
from experiments import paper_experiments
from experiments.paper import report
from experiments.paper.studies import TINY, studies
from tests.evaluation.cases import quick_options


def test_the_quick_mode_runs_every_study(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(programs, "compiler_options", quick_options)
    paper_experiments.main(["--quick", "-o", str(tmp_path)])
    summary, printed = pl.read_csv(tmp_path / "summary.csv", infer_schema_length=None), capsys.readouterr().out
    assert (tmp_path / "experiments.png").stat().st_size > 10_000
    assert studies(quick=True).keys() == studies(quick=False).keys()
    for name, study in studies(quick=True).items():
        medians = summary.filter(study=name, metric="median")
        assert set(medians["x", "method"].rows()) == {(str(x), method) for x, method in study.cases}
        assert "joint" in medians["method"]
        assert medians.select((pl.col("low") < pl.col("mean")) & pl.col("mean").is_between(0.05, 5)).to_series().all()
        assert set(study.metrics) <= set(summary.filter(study=name)["metric"])
        assert study.title in printed

    def mean(study, x, metric="median", method="dynamicslam"):
        return summary.filter(study=study, x=x, metric=metric, method=method)["mean"].item()

    scenes = [dslam.simulate(seed, **vars(TINY)) for seed in range(2)]
    reckoned = sum(dslam.score(dslam.track(scene, "testbed", "dead-reckoning"), scene).median for scene in scenes) / 2
    assert mean("comparison", "testbed", method="dead-reckoning") == pytest.approx(reckoned, abs=1e-4)
    assert mean("people", "none") == pytest.approx(mean("comparison", "testbed", method="semanticslam"), abs=1e-4)
    assert mean("people", "none", "change") == pytest.approx(mean("people", "none") - mean("people", "all"))
    assert mean("bluetooth-cutoff", "-75", "reach") < mean("bluetooth-cutoff", "-90", "reach")
    assert mean("bluetooth-cutoff", "-90", "distance_rmse") < mean("bluetooth-cutoff", "-90", "distance_guess")
    assert mean("encounter-rate", "10", "rate") < mean("encounter-rate", "2", "rate") / 2


def test_every_study_has_its_default_and_known_metrics():
    for quick in True, False:
        for study in studies(quick=quick).values():
            assert study.default in {x for x, _ in study.cases}
            assert set(study.metrics) <= {*report.LABELS, "cdf", "over_time"}
