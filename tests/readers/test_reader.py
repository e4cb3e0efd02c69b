"""Files as people and programs save them."""

import json
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import ocpkit as ok
from ocpkit.cli.main import main
from ocpkit.formulations.catalogue.entries import DATA

T, U, V = [0, 0.5, 0.5, 1.5, 2], [0.25, 0.5, -1, -0.5, 0.125], [0, 0.1, 0.1, 0.3, 0.4]
CLEAN = "t,u,v\n" + "".join(f"{t},{u},{v}\n" for t, u, v in zip(T, U, V, strict=True))
HEAD, *ROWS = CLEAN.splitlines(keepends=True)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def problem(**control):
    p = ok.Problem("two", 2)
    x, u, v = p.state("T", 1), p.control("u", lower=-1, upper=1, **control), p.control("v")
    p.ode(x, u + v)
    p.minimize(running=x**2 + u**2 + v**2)
    return p


P = problem()


def read(tmp_path, content, p=P, **arguments):
    path = tmp_path / "start.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return ok.read_warm_start(path, p, **arguments)


def assert_clean(start):
    assert start["u"]([0.25, 0.5, 1, 2]) == pytest.approx([0.375, -1, -0.75, 0.125])
    assert start["T"](2) == pytest.approx(1 + 0.1875 - 0.75 - 0.09375 + 0.4)


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": ("Résultat für µ = 0,5\n" + SEMICOLONS).encode("cp1252"),
    "semicolons": "sep=;\n" + SEMICOLONS,
    "tabs and commas": SEMICOLONS.replace(";", "\t"),
    "spaces and commas": SEMICOLONS.replace(";", "  "),
    "quoted commas": "\n".join('"' + line.replace(";", '","') + '"' for line in SEMICOLONS.split()),
    "case and units": " Time (years) , U , V [1/yr]\n" + "".join(ROWS),
    "title and gaps": "Run 7, seed 3\n\n" + HEAD + ",,\n" + "\n".join(ROWS) + "\nend\n",
    "units row": HEAD + "years,share,share\n" + "".join(ROWS),
    "old Mac": CLEAN.replace("\n", "\r"),
    "reversed": HEAD + "".join(ROWS[::-1]),
    "shuffled": HEAD + "".join(ROWS[k] for k in (3, 2, 0, 4, 1, 3)),
    "savetxt": "# t u v\n" + "".join(ROWS).replace(",", " "),
    "no header": "".join(ROWS).replace(",", "   ").replace("0.125", "1.25D-01"),
    "pandas": "," + HEAD + "".join(f"{k},{row}" for k, row in enumerate(ROWS)),
    "R": HEAD + "".join(f'"{k + 1}",{row}' for k, row in enumerate(ROWS)),
    "extra text": HEAD.strip() + ",remark\n" + "".join(row.strip() + ",fine\n" for row in ROWS),
    "rows": "".join(
        f"{n},{','.join(map(str, row))}\n" for n, row in zip("tuv", (T, U, V), strict=True)
    ),
    "bare rows": "".join(" ".join(map(str, row)) + "\n" for row in (T, U, V)),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "JSON": json.dumps({"t": T, "controls": {"u": U, "v": V}, "solver": "mine"}),
    "records": json.dumps([{"time": t, "u": u, "v": v} for t, u, v in zip(T, U, V, strict=True)]),
    "split": json.dumps({"columns": ["t", "u", "v"], "data": np.transpose([T, U, V]).tolist()}),
    "Octave": "# Created by Octave\n"
    + "".join(
        f"# name: {n}\n# type: matrix\n# rows: 1\n# columns: 5\n {' '.join(map(str, row))}\n\n"
        for n, row in zip("tuv", (T, U, V), strict=True)
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_result_as_a_clean_file(form, tmp_path):
    assert_clean(read(tmp_path, SAME[form]))


@pytest.mark.parametrize("transposed", [False, True])
def test_npz_and_mat(transposed, tmp_path):
    table = np.transpose([U, V]) if transposed else np.array([U, V])
    np.savez(tmp_path / "a.npz", t=T, controls=table)
    savemat(
        tmp_path / "b.mat",
        {"result": {"t": T, "U": U, "V": V}},
        oned_as="column" if transposed else "row",
        do_compression=True,
    )
    savemat(tmp_path / "c.mat", {"t": T, "controls": table}, format="4")
    for name in ("a.npz", "b.mat", "c.mat"):
        assert_clean(ok.read_warm_start(tmp_path / name, P))


BAD = {
    "no control 'v'": "t,u\n0,1\n2,1\n",
    "has no time": "x,u,v\n0,1,1\n2,1,1\n",
    "line 4: 'u' is missing, NaN": CLEAN.replace("-1,", "NaN,"),
    "line 5: 't' is missing": CLEAN.replace("1.5,", "#N/A,"),
    "line 3: 'high' under 'u' is not a number": CLEAN.replace("0.5,0.5,", "0.5,high,"),
    r"from 0 \(line 2\) to 1.5 \(line 5\), but the horizon runs from 0 to 2": HEAD
    + "".join(ROWS[:-1]),
    "line 2 has 4 values where 3 .* Decimal commas": "t,u,v\n0,0,5,1\n2,1,1\n",
    "line 2: '1,234' under 'v' could have a decimal comma": "t\tu\tv\n0\t0\t1,234\n2\t1\t1\n",
    "line 3: '0,5' .* does not fit the decimal mark": "t;u;v\n0;0.25;1\n2;0,5;1\n",
    "has 'u' twice": "t,u,v,u\n0,1,1,0\n2,1,1,0\n",
    "three different rows": CLEAN + "0.5,0,0\n",
    "4 columns and no header": "0 1 1 1\n2 1 1 1\n",
    "no table of numbers": "",
    "line 1: it is not valid JSON": '{"t": [0, 2],}',
    "'u' has the shape": '{"t": [0, 2], "u": [1, 1, 1], "v": [0, 0]}',
    "not text": bytes(range(1, 256)) + b"\x00",
    "option -v7": b"MATLAB 7.3 MAT-file",
    "not a valid .mat": b"MATLAB 5.0 MAT-file",
}


@pytest.mark.parametrize("message", BAD)
def test_the_cause_is_named(message, tmp_path):
    with pytest.raises(ok.InputError, match=f"start.dat: .*{message}"):
        read(tmp_path, BAD[message])


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "t\tu\tv\n0\t0\t1,234\n2\t1\t1\n", decimal=",")["v"](0) == pytest.approx(
        1.234
    )
    assert read(tmp_path, "0 9 1 0\n2 9 1 0\n", columns=["t", "other", "v", "u"])["v"](1) == 1


def test_no_pickle_and_no_bombs(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, u=np.array(U, dtype=object), v=V)
    with pytest.raises(ok.InputError, match="'u' is not an array of real numbers"):
        ok.read_warm_start(tmp_path / "a.npz", P)
    with zipfile.ZipFile(tmp_path / "b.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("t.npy", bytes(129 * 2**20))
    with pytest.raises(ok.InputError, match="unpacks to more than 128 MiB"):
        ok.read_warm_start(tmp_path / "b.npz", P)
    with pytest.raises(ok.InputError, match="limit of 32 MiB"):
        read(tmp_path, bytes(32 * 2**20 + 1))


def test_clipping_is_reported_and_given_states_are_kept(tmp_path):
    start = read(tmp_path, "t,u,v,T,lambda_T\n0,3,0,1,5\n2,1,0,7,0\n")
    assert start.notes == ["Clipped 'u' to its bounds at 1 time(s), by up to 2."]
    assert (start["u"](0), start["T"](1), start.costate("T")(1)) == pytest.approx((1, 4, 2.5))
    assert start.objective == pytest.approx(26 / 3 + 2)


def test_a_held_control_with_one_row_a_period(tmp_path):
    p = ok.catalogue.load("msm-prep", years=3)
    start = read(tmp_path, "month,uP,uT\n0,0.001,0\n12,0.002,0\n24,0.004,0\n", p)
    assert start["uP"]([0, 11.9, 12, 36]) == pytest.approx([0.001, 0.001, 0.002, 0.004])


@pytest.mark.parametrize("heading", ["t,u[0],u[1]", "t,u1,u2", "t,U_0,U_1", "t,u(1),u(2)"])
def test_entries_of_a_vector(heading, tmp_path):
    p = ok.catalogue.load("patches-constant", patches=2)
    assert read(tmp_path, f"{heading}\n0,1,2\n25,1,2\n", p)["u"](3) == pytest.approx([1, 2])


@pytest.mark.parametrize("name, settings", [("sica", {}), ("msm-prep", {"years": 3})])
def test_our_own_files_come_back(name, settings, tmp_path):
    p = ok.catalogue.load(name, **settings)
    s = ok.solve(p)
    s.to_csv(tmp_path / "s.csv")
    s.save(tmp_path / "s.json")
    for file in ("s.csv", "s.json"):
        start = ok.read_warm_start(tmp_path / file, p)
        assert start.objective == pytest.approx(s.objective, rel=1e-5)
        assert ok.solve(p, warm_start=start).iterations < s.iterations


@given(st.text('tuv0123456789.,;-e \n\t"#[]{}:', max_size=60))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    try:
        assert read(tmp_path_factory.mktemp("any"), HEAD + text).final_time == 2
    except ok.InputError as error:
        assert "start.dat" in str(error)


@pytest.mark.parametrize(
    "name, start",
    [
        ("sica", "sweep"),
        ("si", "ce"),
        *((f.name.rsplit("-", 1)[0], str(f)) for f in sorted((DATA / "warm_starts").iterdir())),
    ],
)
def test_the_command_with_each_kind_of_start(name, start, capsys):
    assert main(["solve", name, "--warm-start", start, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["warm_start"]["objective"] == pytest.approx(result["objective"], rel=0.01)


@pytest.mark.parametrize("header, delimiter", [("t,v,u", " "), ("t v u", ",")])
def test_a_header_with_another_delimiter_than_its_data(tmp_path, header, delimiter):
    np.savetxt(tmp_path / "a.txt", np.transpose([T, V, U]), header=header, delimiter=delimiter)
    start = ok.read_warm_start(tmp_path / "a.txt", problem())
    assert (start["u"](1.5), start["v"](1.5)) == pytest.approx((U[3], V[3]))


def test_columns_that_are_read_by_position_leave_a_note(tmp_path):
    np.save(tmp_path / "bare.npy", np.transpose([T, U, V]))
    (tmp_path / "index.csv").write_text(CLEAN[1:])
    for name, note in (("bare.npy", "no header"), ("index.csv", "read as the time")):
        start = ok.read_warm_start(tmp_path / name, problem())
        assert start["u"](1.5) == pytest.approx(U[3]) and note in start.notes[0]


def test_two_runs_in_one_file_are_refused(tmp_path):
    (tmp_path / "two.csv").write_text(CLEAN + HEAD + "0,1,1\n1,1,1\n2,1,1\n")
    with pytest.raises(ok.InputError, match="line 8: the time starts again"):
        ok.read_warm_start(tmp_path / "two.csv", problem())
