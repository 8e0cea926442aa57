import gzip
import io
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qregime import QregimeError
from qregime.problems import Problem
from tests.support.data import refused
from tests.support.tables import FRAME, SPEC, csv, edited, read


def saved(method, frame=FRAME, **options):
    buffer = io.BytesIO()
    getattr(frame, method)(buffer, **options)
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return buffer.getvalue()


PLAIN = FRAME.drop(columns="note")
VARIANTS = {
    "semicolons and decimal commas": csv(sep=";", decimal=","),
    "tabs": csv(sep="\t"),
    "pipes": csv(sep="|"),
    "quoted decimal commas": csv(decimal=","),
    "sep line": b"sep=;\r\n" + csv(sep=";"),
    "utf-8 mark": csv(encoding="utf-8-sig"),
    "utf-16": csv(encoding="utf-16", sep="\t"),
    "utf-16 without a mark": csv(encoding="utf-16-be"),
    "cp1252": csv(encoding="cp1252"),
    "crlf": csv(lineterminator="\r\n"),
    "cr": csv(PLAIN, lineterminator="\r"),
    "title": b'"Trial" export, 2026\n\nSource: age,,,\n' + csv(),
    "empty rows": csv(PLAIN).replace(b"\n104", b"\n\n,,,,,,,\n  \n104") + b"\n\n\x1a",
    "index column": csv(index=True),
    "trailing delimiters": csv(PLAIN).replace(b"\n", b",\n").replace(b"y,\n", b"y\n"),
    "spaces after commas": csv(PLAIN).replace(b",", b", "),
    "gzip": gzip.compress(csv()),
    "headers": csv(FRAME.rename(columns={"age": " Age ", "y": "Y", "w1": "W1\u00a0"})),
    "labels": csv(
        edited(site={0: "zürich ", 3: " GENÈVE"}, a1={0: "none", 2: "DRUG ", 3: "\uff24rug"}, a2={0: "0.00", 1: " 1"})
    ),
    "grouped thousands": csv(edited(w1={5: "1,234.5"}, w2={5: "1,230"})),
    "spaced thousands and a true minus": csv(edited(w1={5: "1\u202f234.5"}, y={2: "−2"})),
    "xlsx": saved("to_excel"),
    "xlsx with a cover sheet": workbook(About=pd.DataFrame({"Title": ["Trial"]}), Data=FRAME),
    "xlsx with numbers as text": saved("to_excel", edited(age={0: "40", 1: " 51.0"}, a2={0: "0"}, w1={2: "#N/A"})),
    "parquet": saved("to_parquet"),
    "parquet with categories": saved("to_parquet", FRAME.astype({"site": "category", "a2": "Int8"}).set_index("age")),
    "stata with value labels": saved("to_stata", FRAME.astype({"a1": "category"}), version=118),
    "old stata": saved("to_stata", PLAIN),
    "json": FRAME.to_json(orient="records").encode(),
    "json with NaN, in utf-16": json.dumps(FRAME.to_dict("records"), indent=1).encode("utf-16"),
    "json without nulls": json.dumps([row.dropna().to_dict() for _, row in FRAME.iterrows()]).encode(),
    "json under data": FRAME.to_json(orient="table").encode(),
    "json lines": gzip.compress(FRAME.to_json(orient="records", lines=True).encode()),
    "frame": FRAME,
    "frame of text": FRAME.astype(str),
    "frame with an empty row": FRAME.reindex([0, 1, 2, 99, 3, 4, 5, 6, 7]),
    "frame of float32": FRAME.astype({"w1": "float32", "w2": "Float32"}),
    "frame of nullable types": FRAME.convert_dtypes(),
    **{f"missing as {code!r}": csv(na_rep=code) for code in (" ", "NA", "N/A", "n/a", "NaN", "NULL", "#N/A", ".")},
}


def test_the_clean_file(clean):
    assert clean.levels == {"site": ("Genève", "Zürich"), "a1": ("None", "Drug"), "a2": ("0", "1")}
    assert clean.codes["a2"].tolist() == [0, 1, -1, 1, 0, 1, 0, -1]
    assert clean.codes["a1"].tolist() == [0, 0, 1, 1] * 2
    np.testing.assert_array_equal(clean.readings["x"], FRAME[["w1", "w2"]])
    assert (clean.outcome.tolist(), clean.rows.tolist()) == (FRAME["y"].tolist(), list(range(2, 10)))


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_exactly_the_clean_files_values(name, clean):
    assert read(VARIANTS[name]).sha256() == clean.sha256()


def test_the_digest_sees_any_change(clean):
    assert read(csv(edited(w2={7: 2.5000001}))).sha256() != clean.sha256() != read(csv(edited(a2={0: 1}))).sha256()


def test_sas_transport(tmp_path, clean):
    pyreadstat.write_xport(PLAIN, tmp_path / "trial.xpt", file_format_version=5)
    assert read((tmp_path / "trial.xpt").read_bytes()).sha256() == clean.sha256()


def test_missing_codes_hold_through_statas_floats_and_value_labels(clean):
    frame = PLAIN.fillna({"w1": 999.9, "a2": -99}).astype({"w1": "float32", "a2": "int16"})
    content = saved("to_stata", frame, value_labels={"a2": {-99: "Not randomised", 0: "0", 1: "1"}})
    assert read(content, {"missing_values": [999.9, -99]}).sha256() == clean.sha256()


def test_the_specs_own_missing_codes(clean):
    content = csv(edited(w1={2: "-99.0"}, w2={1: "refused"}, a2={2: -99, 7: "Refused"}))
    assert read(content, {"missing_values": [-99, "refused"]}).sha256() == clean.sha256()


@pytest.mark.parametrize(("encoding", "sites"), [("cp1252", ("Genève", "Zürich")), ("cp1251", ("Казань", "Москва"))])
def test_a_guessed_code_page_is_declared_when_labels_depend_on_it(encoding, sites):
    content = csv(FRAME.assign(site=list(sites) * 4), encoding)
    guessed, told = read(content), read(content, encoding=encoding)

    assert guessed.levels["site"] == told.levels["site"] == sites
    assert ([notice.code for notice in guessed.notices], told.notices) == (["assumed_encoding"], ())


@pytest.mark.parametrize(
    ("content", "location", "option", "settled"),
    [
        (csv(edited(w2={5: "1,230"})), "data.w2", "decimal", "point"),
        (
            csv(
                edited(w2={5: "1.230"}).map(lambda x: str(x).replace(".", ",") if isinstance(x, float) else x), sep=";"
            ),
            "data.w2",
            "decimal",
            "comma",
        ),
        (csv(edited(w2={5: "1 230"})), "data.w2", "decimal", "point"),
        (csv(FRAME.assign(Age=0)), "data.age", "exact_headers", True),
        (workbook(Pilot=FRAME.head(6), Main=FRAME), "sheet", "sheet", "main"),
        (b"100,1,1,40,Bern,Drug,0,1\n" + csv(PLAIN), "data", "header_row", 2),
    ],
    ids=["1,234", "1.234", "1 234", "headers", "sheets", "a patient above the header"],
)
def test_ambiguity_is_refused_with_the_option_that_settles_it(content, location, option, settled, clean):
    with refused("ambiguous_data", location, f"`{option}`"):
        read(content)
    assert read(content, **{option: settled}).sha256() == clean.sha256()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"\n \n", "empty"),
        (b"[]", "empty"),
        (csv(FRAME.head(0)), "no patients"),
        (csv(PLAIN)[:-8], "unlike row 9"),
        (csv(PLAIN).replace(b"1.75", b"1,75"), "unlike row 3"),
        (csv(PLAIN).replace(b",3.5", b',"3.5'), "row 5 does not end"),
        (csv(encoding="utf-16")[:-1], "not valid utf-16"),
        (csv().replace(b"a;b", b"a\xebb"), "UTF-8 except in line 4"),
        (gzip.compress(csv())[:-9], "gzip"),
        (saved("to_excel")[:-50], "workbook"),
        (saved("to_parquet")[:-50], "Parquet"),
        (saved("to_stata", PLAIN)[:-20], "Stata"),
        (FRAME.to_json(orient="records").encode()[:-20], "line 1, character"),
        (FRAME.to_json().encode(), "orient='records'"),
        (b"[[1, 2]]", "Row 1 is not an object"),
        (bytes(range(256)) * 4, "This is not a CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file(content, words):
    with refused("invalid_data", "data", words):
        read(content)


@pytest.mark.parametrize(
    ("content", "row"),
    [
        (b"Title\n\n" + csv(edited(age={4: "?"})), 8),
        (workbook(Data=edited(age={4: "?"})), 8),
        (edited(age={4: "?"}).to_json(orient="records").encode(), 5),
        (b"\n" + edited(age={4: "?"}).to_json(orient="records", lines=True).encode(), 6),
        (edited(age={4: "?"}), 5),
    ],
    ids=["csv", "xlsx", "json", "json lines", "frame"],
)
def test_rows_are_numbered_as_the_user_sees_them(content, row):
    with refused("invalid_data", "data.age", f"row {row}."):
        read(content)


@pytest.mark.parametrize(("cell", "column"), [("C4", "w1"), ("H4", "a2")])
@pytest.mark.parametrize("content", ["#DIV/0!", "=1+1"], ids=["an error", "never calculated"])
def test_a_formula_without_a_value_is_not_taken_for_a_missing_one(cell, column, content):
    book = openpyxl.load_workbook(io.BytesIO(workbook(Data=FRAME)))
    book.active[cell] = content
    book.save(buffer := io.BytesIO())
    with refused("invalid_data", f"data.{column}", "row 4"):
        read(buffer.getvalue())


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", content)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_unpacked_size_is_limited(pack):
    with refused("limit_exceeded", "data", "max_decompressed_bytes"):
        read(pack(bytes(3_000_000)), limits={"max_decompressed_bytes": 1_000_000})


@pytest.mark.parametrize("name", ["tabs", "xlsx", "parquet", "old stata", "json", "frame"])
@pytest.mark.parametrize("limit", ["max_rows", "max_columns"])
def test_every_format_obeys_the_limits(name, limit):
    with refused("limit_exceeded", "data", limit):
        read(VARIANTS[name], limits={limit: 7})


TEXT_AND_ARCHIVES = [name for name, each in VARIANTS.items() if isinstance(each, bytes) and "xlsx" not in name]


@given(
    st.sampled_from(TEXT_AND_ARCHIVES),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=4)), max_size=3),
)
def test_a_damaged_file_is_read_or_refused_and_nothing_else(name, edits):
    content = VARIANTS[name]
    for share, removed, added in edits:
        at = int(share * len(content))
        content = content[:at] + added + content[at + removed :]
    try:
        assert np.isfinite(read(content).outcome).all()
    except QregimeError as error:
        assert Problem.of(error).status == 422


@given(
    st.sampled_from(SPEC["stages"][0]["measurements"]["x"]["columns"] + ["age", "site", "a1", "a2", "y"]),
    st.one_of(
        st.text(max_size=8),
        st.text("0123456789.,e-+ ", max_size=8),
        st.floats(),
        st.integers(),
        st.booleans(),
        st.lists(st.none(), max_size=1),
    ),
)
def test_any_json_cell_is_read_or_refused_and_nothing_else(column, cell):
    rows = FRAME.to_dict("records")
    rows[1][column] = cell
    try:
        assert len(read(json.dumps(rows).encode())) == 8
    except QregimeError as error:
        assert Problem.of(error).status == 422


@given(
    st.lists(st.floats(-1e40, 1e40), min_size=8, max_size=8), st.sampled_from([",", ";", "\t"]), st.sampled_from(".,")
)
def test_numbers_survive_any_delimiter_and_mark_to_the_last_bit(values, delimiter, mark):
    assert read(csv(FRAME.assign(y=values), sep=delimiter, decimal=mark)).outcome.tolist() == values
