import pandas as pd
from typer.testing import CliRunner

import sdsim
from sdsim.cli.main import app
from sdsim.experiment.store.folder import writing
from sdsim.experiment.store.manifest import Manifest
from tests.experiment.weak_spot import Terrain, Trusting


def test_it_reports_on_a_store_that_a_run_still_holds(tmp_path):
    study = sdsim.Study(dgp=Terrain(), estimators={"trusting": Trusting()}, replications=30)
    sdsim.run(study, tmp_path, workers=1, shard=(1, 3), progress=False)
    with writing(tmp_path, Manifest.of(study)):
        ran = CliRunner().invoke(app, ["report", str(tmp_path)])
    assert ran.exit_code == 0, ran.output
    assert "None of the 10 fits failed.\nFits that have not been run: 20." in ran.stdout
    counts = pd.read_csv(tmp_path / "summary.csv").loc[0, ["usable", "failures", "pending"]]
    assert counts.tolist() == [10, 0, 20]
    assert "not been run: 20" in (tmp_path / "report.html").read_text(encoding="utf-8")
