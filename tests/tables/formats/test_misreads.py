"""Files that are easy to misread in silence. Each must give the clean file's values, or say what is wrong."""

import bz2
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from hypothesis import given
from hypothesis import strategies as st

import qregime
from tests.support.data import codes, one_stage, refused
from tests.support.tables import FRAME, csv, edited, read

PLAIN = FRAME.drop(columns="note")


def through(tmp_path, write, frame=PLAIN, **options):
    write(frame, tmp_path / "table", **options)
    return (tmp_path / "table").read_bytes()


def rds(frame, path, **options):
    rdata.write_rds(path, frame, **options)


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def noted(notes, at=8):
    frame = PLAIN.copy()
    frame.insert(at, "note", [notes.get(row, "ok") for row in range(8)])
    return csv(frame, sep="\t", quoting=3)


TEXTS = {
    "two stray quotes": noted({1: '"felt dizzy', 6: 'height 70"'}),
    "two stray quotes in a middle column": noted({1: '"felt dizzy', 6: 'height 70"'}, at=3),
    "a stray quote in the last row": noted({7: '"felt dizzy'}),
    "a note that starts with a quote": noted({0: '"mild" rash'}),
    "row names": csv(PLAIN, index=True, index_label=False),
    "row names and an empty last column": csv(
        PLAIN.drop(columns="id").assign(note=np.nan), index=True, index_label=False
    ),
    "write.table": csv(PLAIN, sep=" ", index=True, index_label=False, na_rep="NA", quoting=2),
    "zip": zipped(**{"trial/data.csv": csv(), "__MACOSX/._data.csv": b"x"}),
    "bzip2": bz2.compress(csv()),
    "xz": lzma.compress(csv()),
    **{f"missing as {mark}": csv(na_rep=mark) for mark in (".a", ".Z", "#NULL!", "\\N", "<missing>", "NaT")},
}
WRITERS = {
    "transport 5, with a blank last cell": (
        pyreadstat.write_xport,
        PLAIN.assign(c=["withdrew"] + [""] * 7),
        {"file_format_version": 5},
    ),
    "transport 8": (pyreadstat.write_xport, PLAIN, {"file_format_version": 8}),
    "SPSS": (pyreadstat.write_sav, PLAIN, {}),
    "SPSS, compressed, with its own missing values and labels": (
        pyreadstat.write_sav,
        PLAIN.fillna({"w1": 99}).assign(a1=[1, 1, 2, 2] * 2),
        {"compress": True, "missing_ranges": {"w1": [99]}, "variable_value_labels": {"a1": {1: "None", 2: "Drug"}}},
    ),
    "Stata, two codes with one label": (
        pyreadstat.write_dta,
        PLAIN.assign(a1=[1, 1, 2, 3] * 2),
        {"variable_value_labels": {"a1": {1: "None", 2: "Drug", 3: "Drug"}, "age": {40: "forty"}}},
    ),
    "rds": (rds, PLAIN.astype({"site": "category", "a1": object}), {}),
    "rds, xz": (rds, PLAIN.astype({"site": object, "a1": object, "a2": "Int32"}), {"compression": "xz"}),
    "rda": (
        lambda frame, path: rdata.write_rda(path, {"n": np.ones(2), "trial": frame}),
        PLAIN.astype({"site": object, "a1": object}),
        {},
    ),
    "feather": (pd.DataFrame.to_feather, PLAIN, {}),
}


@pytest.mark.parametrize("name", [*TEXTS, *WRITERS])
def test_it_gives_the_clean_files_values(name, clean, tmp_path):
    content = TEXTS.get(name) or through(tmp_path, *WRITERS[name][:2], **WRITERS[name][2])
    assert read(content).sha256() == clean.sha256()


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_or_too_long_is_refused(name, tmp_path):
    content = through(tmp_path, *WRITERS[name][:2], **WRITERS[name][2])
    for size in (len(content) // 2, len(content) - 41):
        with refused("invalid_data", "data", "cut short"):
            read(content[:size])
    with refused("limit_exceeded", "data", "max_rows"):
        read(content, limits={"max_rows": 7})


def test_a_transport_file_in_latin_1(tmp_path, clean):
    content = through(tmp_path, pyreadstat.write_xport, PLAIN.assign(site=["Zurich", "Geneve"] * 4, town="Zurich"))
    cohort = read(content.replace(b"Zurich", b"Z\xfcrich").replace(b"Geneve", b"Gen\xe8ve"))
    assert (cohort.sha256(), cohort.notices[0].code) == (clean.sha256(), "assumed_encoding")


def test_what_is_not_read_is_named():
    encrypted = bytearray(zipped(a=csv()))
    encrypted[encrypted.rindex(b"PK\x01\x02") + 8] |= 1
    for content, words in [
        (bytes(encrypted), "encrypted"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "encrypted"),
        (zipped(a=csv(), b=csv()), "2 files"),
        (b"**COMPRESSED** " * 5, "CPORT"),
    ]:
        with refused("invalid_data", "data", words):
            read(content)


def test_row_names_that_could_be_a_column_are_asked_about(clean):
    frame = PLAIN.assign(note=np.nan).set_axis(range(1, 9))
    content = csv(frame, index=True, index_label=False)
    with refused("ambiguous_data", "data", "`row_names`"):
        read(content)
    assert read(content, row_names=True).sha256() == clean.sha256()


def test_points_between_thousands_are_asked_about():
    frame = PLAIN.assign(w1=range(8), w2=range(1, 9), y=range(8), age=["960", "1.240", "1.305", "700"] * 2).astype(
        {"a2": "Int8"}
    )
    with refused("ambiguous_data", "data.age", "`decimal`"):
        read(csv(frame, sep="\t"))
    assert read(csv(frame, sep="\t"), decimal="comma").covariates["age"][1] == 1240
    assert read(csv(frame.assign(age=["1", "1.245", "2.305", "3"] * 2))).covariates["age"][1] == 1.245


def test_a_merged_cells_value_belongs_to_all_its_rows(clean):
    book = openpyxl.Workbook()
    for row in [list(PLAIN), *PLAIN.astype(object).where(PLAIN.notna(), "#NULL!").to_numpy().tolist()]:
        book.active.append(row)
    for top in (2, 4, 6, 8):
        book.active.merge_cells(f"F{top}:F{top + 1}")
    book.save(buffer := io.BytesIO())
    assert read(buffer.getvalue()).sha256() == clean.sha256()


def test_merged_cells_in_opendocument():
    def cell(text, rows=1):
        attributes = f'table:number-rows-spanned="{rows}" office:value-type="string"'
        return f"<table:table-cell {attributes}><text:p>{text}</text:p></table:table-cell>"

    covered = "<table:covered-table-cell/>"
    rows = [cell("y") + cell("a"), *(cell(at) + (covered if at % 2 else cell(at // 2, 2)) for at in range(4))]
    names = " ".join(
        f'xmlns:{each}="urn:oasis:names:tc:opendocument:xmlns:{each}:1.0"' for each in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    content = zipped(
        **{
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f"<office:document-content {names}><office:body><office:spreadsheet>"
            f'<table:table table:name="s">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        }
    )
    assert read(content, one_stage({})).codes["a"].tolist() == [0, 0, 1, 1]


def test_missing_codes_by_column_are_counted():
    content = csv(edited(age={0: 9}, w2={0: 9}, site={1: 9}))
    by_column = read(content, {"missing_values": {"site": [9]}, "missing": "drop"})
    assert (by_column.covariates["age"][0], by_column.dropped) == (9, 1)
    assert by_column.notices[0].message == "`missing_values` made these cells empty: 1 of 'site'."
    assert (
        "1 of 'w2', 1 of 'age', 1 of 'site'"
        in read(csv(edited(age={0: 9}, w2={0: 9}, site={0: 9})), {"missing_values": [9], "missing": "drop"})
        .notices[0]
        .message
    )
    with refused("invalid_spec", "spec.missing_values", "Did you mean 'site'"):
        read(content, {"missing_values": {"sites": [9]}})


def test_true_and_false_are_numbers_but_never_readings():
    assert read(csv(FRAME.assign(age=[True, False] * 4))).covariates["age"].tolist() == [1, 0] * 4
    assert read(pa.Table.from_pandas(FRAME.assign(y=[True, False] * 4))).outcome.tolist() == [1, 0] * 4
    with refused("invalid_data", "data.w1", "Not a number"):
        read(FRAME.assign(w1=True))


def trial(levels):
    generator = np.random.default_rng(0)
    return pd.DataFrame(
        {"y": generator.normal(size=120), "a": generator.integers(2, size=120), "g": np.resize(levels, 120)}
    )


@pytest.mark.parametrize("levels", [("AA", "Aa", "aa", "unknown"), ("250.1", "250.10", "401.9")])
def test_labels_that_were_merged_are_warned_of_and_can_be_kept_apart(levels):
    spec = one_stage({"factors": ["g"]})
    assert "merged_labels" in codes(qregime.fit(trial(levels), spec))

    regime = qregime.fit(trial(levels), spec | {"exact_labels": ["g"], "base_levels": {"g": levels[1]}})
    regime = qregime.Regime.from_json(regime.to_json())

    assert "merged_labels" not in codes(regime)
    assert (regime.stages[0].factors[0].levels[0], set(regime.stages[0].factors[0].levels)) == (levels[1], set(levels))
    values = [regime.recommend({"covariates": {"g": each}}).stages[0].value for each in levels]
    assert len(set(values)) == len(levels)
    assert regime.predict(trial(levels))["value_1"][: len(levels)].tolist() == pytest.approx(values)
    with refused("invalid_patient", "patient.covariates.g", "not seen"):
        regime.recommend({"covariates": {"g": "401.90" if "401.9" in levels else "UNKNOWN"}})


def test_a_stray_cell_that_became_the_base_level_is_found_by_its_row():
    frame = trial(["F", "M"])
    frame.loc[0, "g"] = "Ask the ward"
    with refused("not_estimable", "data.g", "in row 1.") as caught:
        qregime.fit(frame, one_stage({"factors": ["g"]}))
    assert "ward" not in str(caught.value)


def test_no_message_quotes_a_stray_cell():
    frame = trial(["F", "M"])
    frame.loc[0, "g"] = "Smith's ward"
    with refused("not_estimable", "spec.stages[0]", "g[the rare level in row 1]") as caught:
        qregime.fit(frame, one_stage({"factors": ["g"]}))
    regime = qregime.fit(frame, one_stage({"factors": ["g"], "blip": "1"}))
    with refused("invalid_patient", "patient.covariates.g", "'F', 'M'") as unseen:
        regime.recommend({"covariates": {"g": "X"}})
    assert "rare_level" in codes(regime) and "Smith" not in f"{caught.value} {unseen.value} {regime.warnings}"


@given(st.lists(st.text('"a ', max_size=5), min_size=8, max_size=8), st.integers(0, 8))
def test_no_quotes_in_an_unused_column_change_the_patients(clean, notes, at):
    try:
        assert read(noted(dict(enumerate(notes)), at)).sha256() == clean.sha256()
    except qregime.QregimeError as error:
        assert error.code == "invalid_data"


@given(st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=2)), max_size=3))
def test_a_damaged_r_file_is_read_or_refused_and_nothing_else(tmp_path_factory, edits):
    content = through(tmp_path_factory.getbasetemp(), rds, WRITERS["rds"][1], compression=None)
    for share, added in edits:
        at = int(share * len(content))
        content = content[:at] + added + content[at + len(added) :]
    try:
        assert len(read(content)) <= 8
    except qregime.QregimeError as error:
        assert error.code in ("invalid_data", "ambiguous_data", "limit_exceeded")
