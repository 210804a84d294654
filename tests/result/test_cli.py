"""The `hlik` command."""

import json
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import hlik
from hlik import cli

FORMULA = "y ~ k + I(k^2) + age + sex + offset(log(days)) + (1|patient) + (1|ward)"
FIT = ["fit", "visits.csv", FORMULA, "--family", "poisson"]


@pytest.fixture(autouse=True)
def folder(visits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    visits.to_csv("visits.csv", index=False)
    return tmp_path


@pytest.fixture
def run_json(capsys):
    def run(*arguments):
        assert cli.main([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


def test_json_has_the_same_numbers_as_python(run_json, visits_fit):
    found = run_json(*FIT, "--curve", "k", "--reference", "4", "--band", "0.8", "1.25")
    for name in ("coef", "se", "sd", "sd_se"):
        assert found[name] == pytest.approx(getattr(visits_fit, name).to_dict(), rel=1e-8)
    assert (found["status"], found["n"], found["loglik"]) == ("converged", 1200, pytest.approx(visits_fit.loglik))
    ends = found["reference_range"]["lower"], found["reference_range"]["upper"]
    assert ends == pytest.approx(visits_fit.risk_curve("k", 4).reference_range(0.8, 1.25))


def test_json_stays_strict_when_a_number_is_infinite_and_warnings_go_to_stderr(visits, capsys):
    visits.assign(y=visits.y.mask(visits.sex == "male", 0)).to_csv("visits.csv")
    assert cli.main([*FIT, "--json"]) == 0
    out, err = capsys.readouterr()
    found = json.loads(out, parse_constant=pytest.fail)
    assert (found["status"], found["se"]["sexmale"], found["separated"]) == ("separated", None, ["sexmale"])
    assert "warning" in err and "sexmale" in err


def test_every_output_is_written_and_a_saved_fit_shows_the_same(folder, capsys):
    curve = ["--curve", "k", "--reference", "4", "--span", "3", "5"]
    outputs = ["--report", "out/r.html", "--tables", "out/t", "--plots", "out/p", "--save", "out/f.hlik"]
    assert cli.main([*FIT, *curve, *outputs]) == 0
    printed = capsys.readouterr().out
    assert "Fixed effects" in printed and "Reference range of k: 3." in printed
    assert sorted(os.listdir("out/p")) == ["caterpillar-patient.png", "caterpillar-ward.png", "curve.png", "forest.png"]
    assert pd.read_csv("out/t/curves.csv")["value"].iloc[[0, -1]].tolist() == [3, 5]
    assert "Reference range of k" in (folder / "out/r.html").read_text(encoding="utf-8")
    assert cli.main(["show", "out/f.hlik", *curve]) == 0
    assert capsys.readouterr().out == printed


def test_other_spellings_of_the_file_give_the_same_fit(run_json, visits, folder):
    text = "Exported visits\n" + visits.to_csv(sep=";", decimal=",", index=False)
    (folder / "export.txt").write_text(text, encoding="utf-16")
    visits.to_parquet("visits.parquet")
    visits.to_excel("visits.xlsx", sheet_name="all")
    expected = pytest.approx(run_json(*FIT)["coef"], rel=1e-9)
    told = ["--encoding", "utf-16", "--separator", ";", "--decimal", ",", "--header-row", "2"]
    for file, options in [("export.txt", told), ("visits.parquet", []), ("visits.xlsx", ["--sheet", "all"])]:
        assert run_json("fit", file, *FIT[2:], *options)["coef"] == expected


@pytest.mark.filterwarnings("default::hlik.FitWarning")
def test_labelled_codes_are_a_factor_unless_told_and_the_readers_warning_is_one_line(visits, run_json, capsys):
    labels = {"sex": {1: "female", 2: "male"}, "age": {999: "unknown"}}
    table = visits.assign(sex=1 + (visits.sex == "male"), age=visits.age.mask(visits.index == 3, 999))
    table.to_stata("visits.dta", value_labels=labels)
    command = ["fit", "visits.dta", *FIT[2:]]
    assert cli.main(command) == 0
    out, err = capsys.readouterr()
    assert "sexmale" in out and err.startswith("hlik: warning: ") and "unknown" in err and err.count("\n") == 1
    assert "sex" in run_json(*command, "--no-value-labels")["coef"]


def test_at_reads_each_value_in_the_type_of_its_column(run_json, visits):
    table = visits.assign(old=visits.age > 60)
    table.to_parquet("visits.parquet")
    formula = "y ~ k * (sex + age + old) + (1|ward)"
    at = ["--at", "sex=male", "--at", "age = 70", "--at", "old=TRUE"]
    found = run_json("fit", "visits.parquet", formula, "--family", "poisson", "--curve", "k", *at)["curve"]
    curve = hlik.fit(formula, table, "poisson").risk_curve("k", at={"sex": "male", "age": 70, "old": True})
    assert found["ratio"] == pytest.approx(curve.table["ratio"].tolist())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (FIT[:3], "--family"),
        ([*FIT[:4], "poison"], "Did you mean 'poisson'"),
        ([*FIT, "--method", "hl12"], "hl11"),
        ([*FIT, "--link", "probit"], "not available"),
        (["fit", "absent\n.csv", *FIT[2:]], "absent"),
        (["fit", "visits.csv", "y ~ agee + (1|ward)", *FIT[3:]], "Did you mean 'age'"),
        ([*FIT, "--weights", "day"], "Did you mean 'days'"),
        ([*FIT, "--method", "nuts", "--intervals", "profile"], "no likelihood to profile"),
        ([*FIT, "--level", "95"], "between 0 and 1"),
        ([*FIT, "--reference", "4"], "--curve"),
        ([*FIT, "--curve", "sex"], "is a factor"),
        ([*FIT, "--curve", "k", "--reference", "nan"], "not a finite number"),
        ([*FIT, "--curve", "k", "--band", "1.1", "0.9"], "either side of 1"),
        ([*FIT, "--curve", "k", "--span", "5", "3"], "lower end first"),
        ([*FIT, "--curve", "k", "--at", "sex"], "COLUMN=VALUE"),
        ([*FIT, "--curve", "k", "--at", "age=old"], "'age'"),
        ([*FIT, "--report", "visits.csv"], "the input file"),
        ([*FIT, "--save=~/visits.csv"], "the input file"),
        (["fit", "~$visits.xlsx", *FIT[2:]], "No such file"),
        ([*FIT, "--report", "same", "--save", "same"], "also written by --report"),
        ([*FIT, "--report", "same", "--tables", "same"], "folder"),
        ([*FIT, "--report", "."], "is a folder"),
        ([*FIT, "--tables", "visits.csv/tables"], "cannot write"),
        (["show", "visits.csv"], "not a fit saved by hlik"),
    ],
)
def test_bad_input_is_one_line_before_any_fitting(arguments, message, capsys, monkeypatch):
    monkeypatch.setattr(cli, "estimate", lambda *_, **__: pytest.fail("It should have stopped before the fit."))
    assert cli.main(arguments) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and err.startswith("hlik: error: ") and message in err
    assert os.listdir() == ["visits.csv"]


def test_data_without_an_estimate_are_bad_input(visits, capsys):
    visits.assign(y=0).to_csv("visits.csv")
    assert cli.main(FIT) == 2 and "no events" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_exits_with_130_and_no_traceback():
    script = (
        "import signal, sys, time, hlik.cli as cli\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a background job inherits it ignored
        "cli.estimate = lambda *_, **__: (print('fitting', flush=True), time.sleep(60))\n"
        "sys.exit(cli.main())"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, *FIT],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        assert process.stdout.readline() == b"fitting\n"
        process.send_signal(signal.SIGINT)
        assert process.communicate()[1] == b"hlik: interrupted\n" and process.returncode == 130


def test_a_closed_pipe_in_an_ascii_terminal_does_not_cost_the_files(visits, folder):
    visits.replace("male", "männlich").to_csv("visits.csv")
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "hlik", *FIT, "--tables", "tables"]
    done = subprocess.run(
        command, stdout=writer, stderr=subprocess.PIPE, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert "sexmännlich" in pd.read_csv(folder / "tables/coefficients.csv")["term"].tolist()
