"""--report: its tables are the command's own, and it keeps the conventions of other outputs."""

import base64
import hashlib
import re
import shlex
import shutil
from pathlib import Path

import pytest

import jaxcc
from jaxcc.cli.assess import TABLES
from jaxcc.cli.console import command_line
from jaxcc.io import html_report
from jaxcc.io import html_report as pictures
from jaxcc.weighting.pages import PAGES
from tests.cli.reports import AWKWARD, ELEMENTS, Page, write_awkward, write_inputs

SURVIVAL = ["survival", "ages.csv", "--first-age", "12"]
ASSESS = "assess stock --model lognormal --seed 1"
FEW = "--replicates 4"
QUICK = [
    "read ages.csv",
    "survival ages.csv --sample 2024",
    "key aged.csv --classic --plus-age 5",
]
HEAVY = [
    "mortality ages.csv --M 0.1 --ratio 2024,2019",
    "multiyear ages.csv --first-age 12",
    "fit ages.csv --first-age 12 --sample 2024 --bootstrap 20 --seed 1",
    "fit ages.csv --first-age 12 --sample 2024 --posterior --draws 100 --warmup 100 --seed 1",
    "lengths hauls.csv --width 4 --formula length*area --pool area",
    "lengths hauls.csv --width 4 --formula length*area --pool area --show raw",
    "key aged.csv --plus-age 4 --show conditional",
    "key aged.csv --classic --plus-age 5 --lengths hauls.csv --by area",
    "key aged.csv --classic --plus-age 5 --assign unaged.csv --seed 1",
    "likelihoods sets.csv --likelihood dirichlet --seed 1",
    "likelihoods sets.csv --show tuning --seed 1",
    "likelihoods sets.csv --likelihood dirichlet --show correlations --seed 1",
    f"{ASSESS} --check --project 0.3",
    *(
        f"{ASSESS} --show {table} "
        + ("--retro 2" if "retro" in own else FEW if "replicates" in own else "")
        for table, own in TABLES.items()
        if table != "cross-test"
    ),
    f"{ASSESS} --show cross-test --against same.toml {FEW}",
    f"study survival-bias --seed 1 {FEW}",
    f"study composition-bias sets.csv --likelihood dirichlet --seed 1 {FEW}",
    f"study length-bootstrap hauls.csv --width 4 --seed 1 {FEW}",
    f"study mortality-coverage --methods chapman-robson --seed 1 {FEW}",
    f"study model-selection --seed 1 {FEW}",
]
SLOW = [
    f"study curve-bias --seed 1 {FEW}",
    "study population-recovery --method ml --seed 1 --replicates 2",
]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs(tmp_path)


def same(text, value):
    if value is None:
        return text in ("-", "inf", "-inf")
    if isinstance(value, float):
        return float(text) == pytest.approx(value, rel=1e-5)
    return text == str(value)


@pytest.mark.parametrize(
    "command",
    [
        *QUICK,
        *(pytest.param(x, marks=pytest.mark.thorough) for x in HEAVY),
        *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW),
    ],
)
def test_a_report_has_the_rows_of_json_and_the_printed_tables(cli, command):
    words = command.split()
    if "same.toml" in words:
        cli("assess", "stock", "--model", "lognormal", "--write-model", "same.toml")
    found = cli(*words, "--json", "--report", "r.html")
    assert found.exit_code == 0, found.stderr
    page, rows = Page("r.html"), found.rows[: html_report.MOST_ROWS]
    assert page.tags <= ELEMENTS
    assert [list(row) for row in page.rows] == [list(row) for row in rows]
    for shown, row in zip(page.rows, rows, strict=True):
        assert all(same(shown[name], value) for name, value in row.items()), (shown, row)

    printed = cli(*words)
    tables = page.tables["results"]
    cells = " ".join(text for _, rows in tables for row in rows for x in row.items() for text in x)
    assert set(cells.split()) <= set(printed.output.split())
    numbered = re.search(r"^ *row  ", printed.stdout, re.MULTILINE)  # only a console splits tables
    text = re.sub(r"(?m)^ *(row|\d+)  ", "", printed.stdout) if numbered else printed.stdout
    assert set(text.split()) <= set(" ".join(page.text.values()).split())
    assert all(title for title, _ in tables)

    assert "The report lacks" not in found.stderr
    assert len(page.images) >= {"read": 0, "assess": 4}.get(words[0], 1)
    for warning in re.findall("^Warning: (.*)", found.stderr, re.MULTILINE):
        first, _, rest = warning.partition(" The like holds for ")  # a report gives each in full
        assert first in page.text["warnings"]
        assert not rest or rest.partition(":")[0] + ": " in page.text["warnings"]
    assert shlex.join(["jaxcc", *words]) in page.text["run"]
    if words[0] == "assess":
        assert "by the lognormal model" in page.text[""]
        assert 'model = "lognormal"' in page.text["options"]
    for name in (word for word in words if word.endswith(".csv")):
        assert hashlib.sha256(Path(name).read_bytes()).hexdigest() in page.text["input"]
        assert words[0] == "read" or page.tables["input"][1][0] == "Roles of the columns"


def test_stdin_dropped_rows_routine_notes_and_late_warnings(cli):
    ages = [age for age, n in enumerate([90, 20, 45, 5, 9], 1) for _ in range(n)] + [99]
    text = "id,age\n" + "".join(f"{i},{age}\n" for i, age in enumerate(ages))
    command = ["survival", "-", "--first-age", 1, "--missing-codes", 99]
    found = cli(*command, "--report", "r.html", input=text)
    page = Page("r.html")
    assert found.stdout == cli(*command, input=text).stdout
    assert hashlib.sha256(text.encode()).hexdigest() in page.text["input"]
    assert "Rows used: 169. Rows left out: 1 that has no age." in page.text["input"]
    assert "overdispersed" in page.text["warnings"]
    verbose = cli(*command, "--verbose", input=text).stderr.splitlines()
    routine = set(verbose) - set(found.stderr.splitlines())
    assert routine
    assert all(line in page.text["notes"] for line in routine)


def test_a_drawn_seed_repeats_the_run(cli):
    command = ["key", "aged.csv", "--classic", "--assign", "unaged.csv", "--json"]
    first = cli(*command, "--report", "r.html")
    seed = re.search(r"add --seed (\d+)", Page("r.html").text["run"])[1]
    assert cli(*command, "--seed", seed).rows == first.rows


def test_labels_stay_text(cli):
    write_awkward(name := "it's &lt; odd.csv")
    words = ["survival", name, "--first-age", "1", "--report", "r.html"]
    found = cli(*words, *(x for label in AWKWARD for x in ("--sample", label)))
    page = Page("r.html")
    assert "Warning" not in found.stderr
    assert page.tags <= ELEMENTS
    assert [row["sample"] for row in page.rows] == AWKWARD
    typed = shlex.split(page.text["run"].strip().splitlines()[1])
    assert (typed[1:7], typed[8::2]) == (words, AWKWARD)
    # Matplotlib's font has no Japanese, so the letters are left for the browser to draw.
    drawing = base64.b64decode(page.images[0]["src"].partition(",")[2]).decode()
    drawing = drawing.replace("\N{ZERO WIDTH SPACE}", "")  # which keeps "_a" in legends
    assert all(f">{label}, from age 1<" in drawing for label in AWKWARD[3:])


@pytest.mark.thorough
def test_plots_chooses_the_pages_and_a_model_folder_has_checksums(cli, reference):
    (folder := Path("model")).mkdir()
    shutil.copy(reference("data/ss3/simple_small_CompReport.sso"), folder / "CompReport.sso")
    (folder / "Report.sso").write_text("DEFINITIONS\n")
    found = cli(
        "likelihoods", folder, "--show", "tuning", "--plots", "summed", "--report", "r.html"
    )
    page = Page("r.html")
    assert found.exit_code == 0
    assert {image["alt"].partition(" Page")[0] for image in page.images} == {PAGES["summed"]}
    files = [Path(row["file"]).name.partition(".")[0] for row in page.tables["input"][0][1]]
    assert files == ["CompReport", "Report"]
    assert "Rows used" in page.text["input"]


def test_a_report_lists_just_the_model_files_that_were_read(cli, reference):
    def listed(name):
        assert cli("read", name, "--report", "r.html").exit_code == 0
        return [row["file"] for row in Page("r.html").tables["input"][0][1]]

    shutil.copy(reference("data/ss3/simple_small_CompReport.sso"), "renamed.sso")
    Path("Report.sso").write_text("DEFINITIONS\n")
    Path("Report.sso.old").write_text("DEFINITIONS\n")
    Path("few.csv").write_text("age,count\n1,30\n2,20\n3,10\n")
    assert listed("renamed.sso") == ["renamed.sso", "Report.sso"]
    assert listed("few.csv") == ["few.csv"]


def test_powershell_quoting():
    words = ["jaxcc", r"C:\my data\it's.csv", "--anomalies", "11,19", "$x", "F=0.3"]
    quoted = r"jaxcc 'C:\my data\it''s.csv' --anomalies '11,19' '$x' F=0.3"
    assert command_line(words, windows=True) == quoted


def test_the_destination_is_checked_first_and_is_never_an_input(cli):
    assert "end its name with .html" in cli("survival", "absent.csv", "--report", "r.pdf").stderr
    assert "folder that exists" in cli("survival", "absent.csv", "--report", "no/r.html").stderr
    Path("ages.html").write_bytes(data := Path("ages.csv").read_bytes())
    assert "would overwrite" in cli("survival", "ages.html", "--report", "ages.html").stderr
    assert Path("ages.html").read_bytes() == data
    twice = ["--show", "tuning", "--control-rows", "r.html", "--report", "r.html"]
    assert "two results" in cli("likelihoods", "sets.csv", *twice).stderr


def test_a_failed_command_saves_no_report_and_points_out_an_old_one(cli):
    command = [*SURVIVAL, "--sample", "1066", "--report", "r.html"]
    assert cli(*command).exit_code == 2
    assert not Path("r.html").exists()
    Path("r.html").write_text("old")
    assert "still that of an earlier run" in cli(*command).stderr
    assert Path("r.html").read_text() == "old"


def test_a_plot_that_fails_costs_nothing_else(cli, monkeypatch):
    monkeypatch.setattr("jaxcc.plotting.style.MAX_PANELS", 2)
    found = cli(*SURVIVAL, "--report", "r.html")
    assert found.exit_code == 0
    assert "The report lacks the plot" in found.stderr
    assert "would need 6 panels" in Page("r.html").text["warnings"]
    found = cli(*SURVIVAL, "--report", "r.html", "--plot", "p.png", "--output", "t.csv")
    assert (found.exit_code, Path("t.csv").exists(), len(Page("r.html").rows)) == (2, True, 6)
    assert "would need 6 panels" in Page("r.html").text["errors"]


def test_a_report_that_cannot_be_written_costs_nothing_else(cli, monkeypatch):
    def full(path, content):
        raise OSError(28, "No space left on device")

    before = set(Path().iterdir())
    monkeypatch.setattr(Path, "write_bytes", full)
    found = cli("read", "ages.csv", "--report", "r.html", "--output", "t.csv")
    assert found.exit_code == 2
    assert "Cannot write r.html" in found.stderr
    assert "role" in found.stdout
    assert set(Path().iterdir()) - before == {Path("t.csv")}


def test_what_is_cut_is_said(tmp_path, monkeypatch):
    from matplotlib.figure import Figure

    monkeypatch.setattr(html_report, "MOST_ROWS", 4)
    monkeypatch.setattr(pictures, "MOST_PAGES", 2)
    pages = [Figure((1, 1)) for _ in range(3)]
    monkeypatch.setattr(jaxcc.SurvivalEstimates, "plot", lambda self: pages)
    with pytest.warns(jaxcc.JaxccWarning) as raised:
        page = Page(jaxcc.estimate_survival(jaxcc.example_data(), first_age=12).report("r.html"))
    assert "only the first 2 pages" in str(raised[-1].message)
    assert (len(page.rows), len(page.images)) == (4, 2)
    assert "first 4 of 6 rows are shown. In Python, to_frame()" in page.text["rows"]
    assert "only the first 2 pages" in page.text["warnings"]


@pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")
def test_a_fit_reports_its_messages_notes_options_and_reading():
    Path("few.html").write_text("age,good,empty\n1,90,0\n2,20,0\n3,45,0\n4,5,0\n")
    fit = jaxcc.estimate_survival(jaxcc.read("few.html"), first_age=1, level=0.9)
    with pytest.raises(jaxcc.DataError, match="would overwrite"):
        fit.report("few.html")
    page = Page(fit.report("r.html", title="Cod <north>"))
    assert "Cod <north>" in page.text[""]
    assert all(text in page.text["warnings"] for text in fit.to_frame()["message"])
    assert "1 of 2 rows cannot be relied on" in page.text["warnings"]
    assert all(text in page.text["input"] + page.text["notes"] for text in fit.notes)
    assert "level 0.9" in page.text["options"]
    assert {"column": "age", "role": "age"} in page.tables["input"][0][1]


def curve(likelihood="dirichlet"):
    return jaxcc.CatchCurve(first_age=12, likelihood=likelihood)


def ages():
    return jaxcc.read("ages.csv").select(2024)


def lengths():
    return jaxcc.LengthModel("length * area", width=4).fit("hauls.csv")


def stock():
    return jaxcc.Assessment.read("stock", model="lognormal").model.fit()


RESULTS = {
    "comparison": lambda: jaxcc.compare(
        [curve().fit(ages()), curve("logistic-normal").fit(ages())]
    ),
    "bootstrap": lambda: curve().fit(ages()).bootstrap(20),
    "posterior": lambda: curve().sample(ages(), draws=100, warmup=100),
    "mortality": lambda: jaxcc.Mortality().fit(jaxcc.read("ages.csv")),
    "lengths": lengths,
    "logit-bootstrap": lambda: lengths().bootstrap(20),
    "composition": lambda: jaxcc.age_composition("hauls.csv", jaxcc.ClassicKey().fit("aged.csv")),
    "weighting": lambda: jaxcc.Weighting(["dirichlet"]).fit(
        jaxcc.read_composition_sets("sets.csv")
    ),
    "stock-check": lambda: stock().check(seed=1),
    "stock-projection": lambda: stock().project([0.3, 0.3], seed=1),
    "stock-reference-points": lambda: stock().reference_points(seed=1),
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")
@pytest.mark.parametrize("name", RESULTS)
def test_each_kind_of_result_has_a_report(name):
    result = RESULTS[name]()
    page = Page(result.report("r.html"))
    assert page.images
    assert "The report lacks" not in page.text["warnings"]
    frame = result.to_long() if name == "composition" else result.to_frame()
    assert (list(page.rows[0]), len(page.rows)) == (list(frame), len(frame))
    if getattr(result, "seed", None) is not None:
        assert f"Seed {result.seed}" in page.text["run"]
    readings = {"posterior": 0, "stock": 0, "composition": 2}.get(name.partition("-")[0], 1)
    assert len(page.tables["input"]) == readings


@pytest.mark.thorough
@pytest.mark.parametrize("table", ["ages", "selectivity", "fitted"])
def test_a_plot_of_an_assessment_reuses_its_table(cli, monkeypatch, table):
    from jaxcc.population.fit.base import StockFit

    calls = []
    for name in ("at_age", "selectivity", "fitted"):
        method = getattr(StockFit, name)
        monkeypatch.setattr(
            StockFit, name, lambda *a, method=method, **k: calls.append(method) or method(*a, **k)
        )
    assert cli(*ASSESS.split(), "--show", table, "--plot", "p.png").exit_code == 0
    assert len(calls) == 1


def test_a_study_passes_on_its_timeout(cli, monkeypatch):
    def run(study, replicates, *, timeout, **others):
        raise jaxcc.DataError(f"waited {timeout} s")

    monkeypatch.setattr(jaxcc.Study, "run", run)
    assert "waited 1.5 s" in cli("study", "survival-bias", "--timeout", 1.5).stderr
