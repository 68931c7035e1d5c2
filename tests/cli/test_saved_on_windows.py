"""Cases as Windows editors and people save them, from the command line to the files written."""

import json
import re
import shutil
from pathlib import Path

import pytest

from neko_py import Results
from neko_py.cli import main
from tests.support.cases import every, read_table, tiny_channel
from tests.support.ranks import run_on_ranks

HOOKS = """\
# Größe: 2
def initial_conditions(name, fields):
    fields["u"] = 1 - fields.y**2
    fields["w"] = 0.1 * (1 - fields.y**2) * fields.xp.sin(fields.x * 1.5708)
"""
COMMENT = "// Größe der Düse, Ångström\n"
MESH = "box --lower 0,-1,0 --upper 4,1,3 --elements 2,2,2 --periodic true,false,true"


def case_text(mesh="a.nmsh", user="a.py", output="out"):
    changes = {
        "mesh": None,
        "fluid.initial_condition": {"type": "user"},
        "simulation_components": [{"type": "kinetic_energy"}],
        **every(2, "checkpoint"),
    }
    case = tiny_channel(changes, mesh_file=mesh, user_file=user, output_directory=output)
    return json.dumps({"version": 1.0, "case": case}, indent=2, ensure_ascii=False)


def outcome(folder="out"):
    folder = Path(folder)
    return [(folder / name).read_bytes() for name in ("field0.f00000", "kinetic_energy.csv")]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """A folder in which the plain case has run."""
    folder = tmp_path_factory.mktemp("clean")
    (folder / "a.py").write_text(HOOKS, encoding="utf-8")
    (folder / "a.case").write_text(case_text())
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(["mesh", *MESH.split(), "a.nmsh"]) == 0
        assert main(["a.case", "--strict", "--backend", "cpu"]) == 0
    return folder


@pytest.fixture
def run(clean, workdir, capsys):
    def command(content, *options):
        Path("a.case").write_bytes(content)
        return main(["a.case", "--quiet", *options]), capsys.readouterr().err

    for name in ("a.nmsh", "a.py"):
        shutil.copy(clean / name, name)
    return command


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_encodings_with_crlf_and_comments(run, clean, encoding):
    Path("a.py").write_bytes(HOOKS.replace("\n", "\r\n").encode("utf-8-sig"))
    Path("more.json").write_bytes(f'{COMMENT}{{"fluid": {{"Re": 100}}}}'.encode(encoding))
    text = COMMENT + case_text().replace(",\n", f", {COMMENT}")
    assert run(text.replace("\n", "\r\n").encode(encoding), "more.json", "--strict") == (0, "")
    assert outcome() == outcome(clean / "out")


@pytest.mark.parametrize("spell", [str.upper, str.title])
def test_types_and_choices_in_another_letter_case(run, clean, spell):
    choice = r'("(?:type|scheme|preconditioner|\w+_control)": )("\w+")'
    text, count = re.subn(choice, lambda match: match[1] + spell(match[2]), case_text())
    assert count == 11
    assert run(text.encode(), "--strict") == (0, "")
    assert outcome() == outcome(clean / "out")


def test_a_key_given_twice_is_reported(run, clean):
    def with_second(value):
        return case_text().replace('"Re": 100,', f'"Re": 100,\r\n"Re": {value},').encode("utf-16")

    line = case_text().splitlines().index('      "Re": 100,') + 1
    status, err = run(with_second(200))
    assert status == 2 and re.search(rf"line {line + 1}\b.*Re is given twice.*line {line}\b", err)
    assert run(with_second(100), "--strict")[0] == 2 and not Path("out").exists()
    status, err = run(with_second(100))
    assert status == 0 and re.fullmatch(r"warning: .*Re is given twice.*\n", err)
    assert outcome() == outcome(clean / "out")


@pytest.fixture
def awkward(clean, workdir):
    """The case file and its output folder, with spaces and other alphabets in every path."""
    mesh, user, output = "Netze für/Düse 1.nmsh", "мой код.py", "résultats/流れ 1"
    case = Path("Meine Fälle/Düse (neu).case")
    (case.parent / mesh).parent.mkdir(parents=True)
    shutil.copy(clean / "a.nmsh", case.parent / mesh)
    shutil.copy(clean / "a.py", case.parent / user)
    case.write_text(case_text(mesh, user, output), encoding="utf-16", newline="\r\n")
    return str(case), output


def test_paths_with_spaces_and_other_alphabets(awkward, clean):
    case, output = awkward
    assert main(["check", case, "--strict"]) == 0
    assert main([case, "--set", "time.end_time=0.1", "--set", "output_at_end=false"]) == 0
    assert main([case, "--restart", f"{output}/fluid00000.h5"]) == 0
    assert outcome(output) == outcome(clean / "out")
    assert Results(output).fields()["time"] == pytest.approx(0.2)


def test_such_paths_on_two_ranks(awkward, clean):
    case, output = awkward
    done = run_on_ranks(2, "-m", "neko_py", case, "--backend", "cpu")
    assert done.returncode == 0, done.stderr
    energy = read_table(clean / "out/kinetic_energy.csv")["energy"]
    assert read_table(f"{output}/kinetic_energy.csv")["energy"] == pytest.approx(energy, rel=1e-9)
    speed = Results(clean / "out").fields()["u"]
    assert Results(output).fields()["u"] == pytest.approx(speed, abs=1e-6)
