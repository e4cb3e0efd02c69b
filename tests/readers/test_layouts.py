"""Other programs' layouts and headings, in text and in arrays."""

import gzip
import io
import json
import pickle
import struct

import numpy as np
import pytest
from scipy.io import savemat

import ocpkit as ok

FORMATS = ["csv", "semicolons", "json", "records", "split", "npz", "mat"]


def problem(states=("S",), controls=("u",), horizon=20, unit="", **control):
    p = ok.Problem("layouts", horizon, time_unit=unit)
    xs = [p.state(name, 1) for name in states]
    us = [p.control(name, **control) for name in controls]
    for x in xs:
        p.ode(x, sum(us))
    p.minimize(running=xs[0] ** 2)
    return p


P, TWO, DAYS = problem(), problem(controls="uv"), problem(unit="days")


def written(form, columns):
    """The bytes of a file. A short column is left short where the format allows that."""
    length = max(map(len, columns.values()))
    rows = [[c[k] if k < len(c) else None for c in columns.values()] for k in range(length)]
    if form in ("csv", "semicolons"):
        lines = [",".join("" if c is None else str(c) for c in row) for row in [columns, *rows]]
        text = "\n".join(lines)
        return text if form == "csv" else text.replace(",", ";").replace(".", ",")
    if form in ("npz", "mat"):
        file = io.BytesIO()
        arrays = {k: [np.nan if c is None else c for c in v] for k, v in columns.items()}
        np.savez(file, **arrays) if form == "npz" else savemat(file, arrays)
        return file.getvalue()
    records = [dict(zip(columns, row, strict=True)) for row in rows]
    split = {"columns": list(columns), "data": rows}
    return json.dumps({"json": columns, "records": records, "split": split}[form])


@pytest.fixture
def read(tmp_path):
    def run(content, p=P):
        path = tmp_path / "start.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ok.read_warm_start(path, p)

    return run


def assert_steps(start):
    assert start["u"]([0, 9.9, 10, 20]) == pytest.approx([0.1, 0.1, 0.2, 0.2])
    assert start["S"](20) == pytest.approx(4)
    assert any("holds until the next time" in note for note in start.notes)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("u", [[0.1, 0.2], [0.1, 0.2, None]])
def test_a_control_for_each_interval(form, u, read):
    assert_steps(read(written(form, {"t": [0, 10, 20], "u": u})))


@pytest.mark.parametrize(
    "text",
    [
        "t,u\n20,\n10,0.2\n0,0.1\n",
        "t,u\n0,0.1\n10,0.2\n20,NA\n20,NA\n",
        "t,0,10,20\nu,0.1,0.2\n",
        "t S u\n0 1 0.1\n10 2 0.2\n20 4\n",
        '{"t": [0, 10, 20], "u": [[0.1], [0.2], null]}',
        '{"t": [0, 10, 20], "u": [0.1, 0.2, ""]}',
        "t,name,value\n0,u,0.1\n10,u,0.2\n0,S,1\n10,S,2\n20,S,4\n",
        "t,name,value\n0,u,0.1\n10,u,0.2\n20,u,\n0,S,1\n5,S,1.5\n20,S,4\n",
    ],
)
def test_other_ways_to_leave_out_the_last_control(text, read):
    assert_steps(read(text))


def test_a_held_control_for_each_interval(read):
    assert_steps(read("t,u\n0,0.1\n10,0.2\n20,\n", problem(hold=5)))


def test_only_the_short_control_is_stepped(read):
    start = read("t,u,v\n0,1,0\n10,2,1\n10,3,5\n20,,7\n", TWO)
    assert start["u"]([5, 15]) == pytest.approx([1, 3])
    assert start["v"]([5, 15]) == pytest.approx([0.5, 6])


@pytest.mark.parametrize("turn", [np.array, np.transpose])
def test_a_matrix_of_controls_for_each_interval(turn, read):
    table = turn([[1, 2, 3], [4, 5, 6]]).tolist()
    start = read(json.dumps({"t": [0, 5, 10, 20], "controls": table}), TWO)
    assert start["v"]([4, 9, 19]) == pytest.approx([4, 5, 6])


LONG = {
    "time": [0, 20, 0, 10, 10, 20, 0, 20, 0],
    "variable": ["u", "u", "V", "V", "V", "V", "costate_S", "costate_S", "cost"],
    "value": [0.1, 0.3, 1, 2, 5, 7, 4, 0, 9],
}


@pytest.mark.parametrize("form", FORMATS)
def test_long_format_with_a_grid_for_each_variable(form, read):
    start = read(written(form, LONG), TWO)
    assert start["u"]([5, 10, 15]) == pytest.approx([0.15, 0.2, 0.25])
    assert start["v"]([5, 10, 15]) == pytest.approx([1.5, 5, 6])
    assert start.costate("S")(5) == pytest.approx(3)
    assert "Not used: cost." in start.notes


@pytest.mark.parametrize(
    "text",
    [
        "series,t,level\nu,0,0.1\nu,20,0.2\n",
        ",Time,Name,Value\n0,20,u,0.2\n1,0,u,0.1\n",
        "model,run,t,key,unit,note,value\na,b,0,u,day,c,0.1\na,b,20,u,day,c,0.2\n",
        "t,variable,value\ndays,name,share\n0,u,0.1\n20,u,0.2\n",
        "t variable value\n0 u 0.1\n20 u 0.2\n",
        "date,variable,value\n2021-01-01,u,0.1\n2021-01-21,u,0.2\n",
    ],
)
def test_long_format_under_other_headings(text, read):
    assert read(text, DAYS)["u"](10) == pytest.approx(0.15)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("state", ["T", "S"])
def test_time_beside_a_temperature(form, state, read):
    columns = {"T": [0, 304], "Time": [0, 20], "u": [0.1, 0.2]}
    start = read(written(form, columns), problem([state]))
    assert start["u"](10) == pytest.approx(0.15)
    assert start["T"](20) == pytest.approx(304) if state == "T" else "Not used: T." in start.notes


@pytest.mark.parametrize("header", ["t,time,u", "T,day,u", "T (K),Time [s],U", "T,T_days,u"])
def test_the_time_is_the_column_that_spans_the_horizon(header, read):
    start = read(f"{header}\n300,0,0.1\n304,20,0.2\n", problem(["T"]))
    assert (start["T"](20), start["u"](20)) == pytest.approx((304, 0.2))


@pytest.mark.parametrize(
    "heading",
    [
        "T",
        "TIME",
        "time_s",
        "t_days",
        "Time/h",
        "timeGrid",
        "t_eval",
        "tvec",
        "ts",
        "timepoints",
        "elapsed_time",
        "sim_time",
        "seconds",
        "minutes",
        "Zeit",
        "timestamp",
    ]
    + ["time in days", "Elapsed (min)"],
)
def test_usual_headings_for_the_time(heading, read):
    for form in ("csv", "json"):
        start = read(written(form, {"u": [0.1, 0.2], heading: [0, 20]}))
        assert start["u"](10) == pytest.approx(0.15)


def test_a_name_of_the_problem_comes_before_an_unusual_heading_for_time(read):
    with pytest.raises(ok.InputError, match="it has no time"):
        read("t_h,u\n0,1\n20,1\n", problem(["T_h"]))


def test_a_heading_in_another_unit(read):
    text = "time (h),u\n0,1\n20,1\n"
    assert "read in days" in read(text, DAYS).notes[0]
    with pytest.raises(ok.InputError, match="is in hours, but the problem is in days"):
        read(text, problem(horizon=ok.Free(1, 30), unit="day"))


@pytest.mark.parametrize("form", ["csv", "json", "npz"])
@pytest.mark.parametrize(
    "heading", ["COSTATE_S", "Costate s", "costate(S)", "LAMBDA_S", "AdjointS"]
)
def test_costates_in_any_case(form, heading, read):
    start = read(written(form, {"T": [0, 20], "U": [0.1, 0.2], heading: [1, 0]}))
    assert start.costate("S")(5) == pytest.approx(0.75)


def test_costates_of_states_that_differ_only_in_case(read):
    start = read("t,u,COSTATE_s,COSTATE_S\n0,0,1,2\n20,0,1,2\n", problem("Ss"))
    assert (start.costate("s")(5), start.costate("S")(5)) == pytest.approx((1, 2))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("heading", ["costate_S", "S"])
@pytest.mark.parametrize("cells", [[], [None, None]])
def test_an_empty_optional_column(form, heading, cells, read):
    start = read(written(form, {"t": [0, 20], heading: cells, "u": [0.1, 0.2]}))
    assert start.notes == [f"'{heading}' is empty, and is not used."]
    assert start.path.costates is None and start["S"](20) == pytest.approx(4)


def test_costates_that_are_incomplete_leave_a_note(read):
    start = read("t,u,lam_S\n0,0,2\n10,0,1\n20,0,\n")
    assert start.costate("S")(20) == pytest.approx(1) and "last value" in start.notes[0]
    assert "none for I" in read("t,u,lam_S\n0,0,2\n20,0,1\n", problem("SI")).notes[0]


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    "unit, dates",
    [
        ("days", ["2020-02-20", "2020-03-01", "2020-03-11"]),
        ("day", ["2021/1/1", "2021/1/11", "2021/1/21"]),
        ("h", ["2021-03-28 00:00+01:00", "2021-03-28 11:00+02:00", "2021-03-28T19:00Z"]),
        ("month", ["2020-04-30", "2021-02-28", "2021-12-31"]),
        ("year", ["2000-01", "2010-01", "2020-01"]),
    ],
)
def test_dates_are_counted_in_the_unit_of_the_problem(form, unit, dates, read):
    start = read(written(form, {"Date": dates, "u": [0.1, 0.2]}), problem(unit=unit))
    assert_steps(start)
    assert dates[0] in start.notes[0]


def test_dates_and_durations_of_numpy(read):
    dates = np.array(["2021-01-01", "2021-01-11", "2021-01-21"], "datetime64[ns]")
    assert_steps(read(written("npz", {"t": dates, "u": [0.1, 0.2]}), DAYS))
    with pytest.raises(ok.InputError, match="holds durations"):
        read(written("npz", {"t": dates - dates[0], "u": [0.1, 0.2]}), DAYS)


def test_numbers_come_before_dates(read):
    start = read("date,day,u\n01.02.2021,0,0.125\n21.02.2021,20,1.125\n")
    assert start["u"](20) == pytest.approx(1.125)


BOCOP_2 = "# state.dimension integer 1\n# discretization.steps integer 1\n\n# State 0\n1\n4\n"
BOCOP_3 = "dim.control 1\ndim.state 1\ntime.steps 1\n\n# Time steps\n0\n20\n"
REFUSED = [
    ("t,u\n0,\n10,1\n20,1\n", P, "line 2: 'u' is missing"),
    ("t,u\n0,1\n10,\n20,\n", P, "line 3: 'u' is missing"),
    ("t,u\n0,1\n20,inf\n", P, "line 3: 'u' is missing, NaN or infinite"),
    ("t,u\n0,\n20,\n", P, "'u' is missing, NaN or empty at every time"),
    ("t,u,S\n0,1,1\n20,1,\n", P, "line 3: 'S' is missing"),
    ("t,u\n0,1\n10,\n", problem(hold=10), "line 3: 'u' is missing, although the horizon goes on"),
    ("t u v\n0 1 1\n20 1\n", TWO, "line 3 has 2 values"),
    ('{"t": [0, 5, 10, 20], "u": [1, 2]}', P, "'u' has the shape"),
    ('{"t": [0, 5, 20], "controls": [[1, 2], [3, 4]]}', TWO, "is square"),
    ("t,name,value\n0,u,\n20,u,1\n", P, "line 2: 'u' is missing"),
    ("t,name,value\n0,u,\n20,u,\n", P, "no values of a control or a state"),
    ("t,name,value\n", P, "a header but no rows"),
    ("t,name,low,high\n0,u,1,2\n20,u,1,2\n", P, "long format.*called 'value'"),
    ("t,name,value\n0,S,1\n20,S,1\n", P, "no control 'u'. It has 't', 'S'"),
    ("t,name,value\n0,u,1\n5,u,\n20,u,1\n", P, "line 3: 'u' is missing"),
    ("t,name,value\n5,u,1\n20,u,1\n0,S,1\n20,S,1\n", P, "'u' runs from the time 5 to 20"),
    ("t,name,value\n0,u,1\n0,u,2\n20,u,1\n20,u,2\n", P, "two runs"),
    ("t,run,name,value\n0,1,u,1\n0,2,u,2\n20,1,u,1\n9,2,u,2\n", P, "more than one 'run'"),
    ("T,u\n0,1\n20,1\n", problem("T"), "'T' is a name in the problem"),
    ("date,u\n2021-01-01,1\n2021-01-21,1\n", P, "holds dates.*no time_unit"),
    ("t,u\n01/02/2021,1\n21/02/2021,1\n", DAYS, "line 2: 't' holds dates.*form 2021-01-31"),
    ("t,u\n1 Feb 2021,1\n21 Feb 2021,1\n", DAYS, "line 2: 't' holds dates"),
    ("t,u\n2021-02-10,1\n2021-02-30,1\n", DAYS, "line 3: 't' holds dates"),
    ("t,u\n2021-01-01,1\n2021-01-21T00:00Z,1\n", DAYS, "time zone"),
    ("t,u\n2021-01-01,1\n2022-09-07,1\n", problem(unit="month"), "not whole months apart"),
    ("date,u\n44197,1\n44217,1\n", DAYS, "dates written as numbers"),
    ("t,u\n00:00,1\n20:00,1\n", DAYS, "times of day"),
    (BOCOP_2, P, "Bocop"),
    (BOCOP_3, P, "Bocop"),
    (b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF\r\n\x1a\n", P, r"MATLAB 7\.3.*-v7"),
    (b"\x89HDF\r\n\x1a\n", P, "an HDF5 file"),
    (gzip.compress(b"t,u\n0,1\n20,1\n"), P, "gzip"),
    (pickle.dumps({"t": [0, 20]}), P, "pickle"),
]


@pytest.mark.parametrize("content, p, cause", REFUSED, ids=[case[2] for case in REFUSED])
def test_the_true_cause_is_named(content, p, cause, read):
    with pytest.raises(ok.InputError, match=cause):
        read(content, p)


def test_a_title_that_names_matlab_is_only_a_title(read):
    assert read("MATLAB 7.3 results\nt,u\n0,1\n20,1\n")["u"](5) == pytest.approx(1)


def test_a_table_or_a_datetime_of_matlab_is_named_as_the_cause(read):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(array_class):
        return element(6, struct.pack("<II", array_class, 0))

    # An object is its name, its type system, its class, and an array that refers to its data.
    reference = flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"")
    words = b"".join(element(1, word) for word in (b"t", b"MCOS", b"datetime"))
    dates = element(14, flags(17) + words + element(14, reference + element(6, bytes(4))))
    arrays = written("mat", {"u": [1, 2]})
    for content in (arrays + dates, arrays[:128] + dates):
        with pytest.raises(ok.InputError, match="MATLAB objects such as a table or a datetime"):
            read(content)
