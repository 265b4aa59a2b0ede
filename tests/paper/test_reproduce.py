import pandas as pd
import pytest

from mtjax._cli.main import main
from mtjax._paper import panels, settings


def test_there_are_27_panels():
    assert len({panel.name for panel in panels.select([])}) == 27
    assert sorted(panel.name for panel in panels.select(["s1", "2B"])) == [
        "2b",
        "S1a",
        "S1b",
        "S1c",
        "S1d",
    ]


@pytest.mark.slow
@pytest.mark.heavy
def test_panels_are_written_and_not_redone(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(settings, "QUICK", settings.Effort(4000, 500, 10_000, stride=7))
    line = ["reproduce", "2a", "4a", "S1d", "S2b", "--quick", "--out", str(tmp_path)]
    assert main(line) == 0

    def curves(name):
        return pd.read_csv(tmp_path / f"fig{name}.csv").pivot(
            index="x", columns="curve", values="value"
        )

    assert curves("2a").loc[5].tolist() == pytest.approx([0.898] * 3, abs=0.1)
    assert curves("4a").loc[10].tolist() == pytest.approx([0.09] * 3, abs=0.015)
    power = curves("S1d").loc[0.1]
    assert power["omniscient LRT"] > power["MT-GQLRT_opt, exact size"] > power["GQLRT"] + 0.1
    error = curves("S2b").iloc[0]
    assert error["omniscient LRT"] < error["GQLRT"] - 0.02

    image = tmp_path / "fig2a.png"
    image.unlink()
    capsys.readouterr()
    assert main(line) == 0
    assert capsys.readouterr().out.count("already finished") == 4
    assert image.stat().st_size > 10_000
