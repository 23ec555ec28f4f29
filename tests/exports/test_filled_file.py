"""A file is written back in its own layout, with issues for the cells that are left."""

import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import sidefill
from tests.exports.support import (
    INCOMPLETE,
    IS_MISSING,
    assert_only_missing_cells_changed,
    fill_with_result,
    fit_and_fill,
    fit_file,
)
from tests.ingest.support import make_field_book
from tests.support.issues import get_issue, list_codes, raises_code

CSV = INCOMPLETE.to_csv(index=False).encode()


def impute_file(content, statistic="mean", **options):
    return fit_and_fill(content, statistic, **options).content


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_file_keeps_every_other_character(encoding):
    frame = INCOMPLETE.assign(comment=[f'née "{n}";\nagain' for n in range(90)])
    frame = frame.replace("great skua", "skua; great")
    table = frame.to_csv(sep=";", decimal=",", na_rep="NA", lineterminator="\r\n")
    text = f"Birds of Shetland\r\n\r\n{table}\r\nSource: a count of nests\r\n"
    output = impute_file(text.encode(encoding)).decode(encoding)
    remainder = output
    for fragment in text.split("NA"):
        assert fragment in remainder
        remainder = remainder.partition(fragment)[2]
    options = {"sep": ";", "decimal": ",", "skiprows": 2, "nrows": 90, "index_col": 0}
    assert_only_missing_cells_changed(pd.read_csv(io.StringIO(output), **options), frame)


@pytest.mark.parametrize("delimiter", [" ", "\t"])
def test_gzip_file_keeps_delimiter(delimiter):
    text = INCOMPLETE.to_csv(sep=delimiter, na_rep="NA", index_label=False)  # as R writes it
    output = gzip.decompress(impute_file(gzip.compress(text.encode()), "median"))
    frame = pd.read_csv(io.BytesIO(output), sep=delimiter)
    assert_only_missing_cells_changed(frame, INCOMPLETE)
    assert not (frame.mass % 1).any()


@pytest.mark.slow
def test_workbook_keeps_other_sheets_and_text_cells():
    frame = INCOMPLETE.replace("tern", "=tern")
    frame.to_excel(file := io.BytesIO())
    book = openpyxl.load_workbook(file)
    for row in book.active.iter_rows():
        row[1].data_type = "s" if row[1].value else "n"
    book.active.insert_cols(1)
    book.create_sheet("notes")["A1"] = "kept"
    book.save(file := io.BytesIO())
    sheets = pd.read_excel(io.BytesIO(impute_file(file.getvalue())), None)
    assert_only_missing_cells_changed(sheets["Sheet1"].iloc[:, 2:], frame)
    assert list(sheets["notes"]) == ["kept"]


@pytest.mark.slow
def test_parquet_keeps_dtypes():
    frame = INCOMPLETE.astype({"species": "category", "mass": "Int64"})
    output = pd.read_parquet(io.BytesIO(impute_file(frame.to_parquet(), "median")))
    assert_only_missing_cells_changed(output, frame)
    assert output.dtypes.equals(frame.dtypes)


@pytest.mark.parametrize("extension", ["sav", "dta", "xport"])
@pytest.mark.slow
def test_statistical_file_keeps_codes_and_labels(tmp_path, extension):
    frame, labels = INCOMPLETE.assign(island=INCOMPLETE.island.map({"Unst": 3, "Yell": 7})), {}
    options = {"column_labels": {"bill": "Length of the bill"}}
    if extension != "xport":
        options["variable_value_labels"] = labels = {"island": {3: "Unst", 7: "Yell"}}
    getattr(pyreadstat, f"write_{extension}")(frame, path := tmp_path / "y", **options)
    path.write_bytes(impute_file(path.read_bytes(), "median"))
    output, meta = getattr(pyreadstat, f"read_{extension}")(path)
    assert_only_missing_cells_changed(output.replace("", None), frame)
    assert meta.variable_value_labels == labels and {*output.island} == {3, 7}
    assert meta.column_names_to_labels["bill"] == "Length of the bill"


def test_long_table_gains_no_records():
    book = make_field_book(6)[["gen", "loc", "year", "rep", "yield", "height"]]
    book = book.assign(height=book.height.mask(IS_MISSING[: len(book)]))
    output = pd.read_csv(io.BytesIO(impute_file(book.to_csv(index=False).encode(), model="latent")))
    assert_only_missing_cells_changed(output, book)
    assert output.height.between(50, 130).all()


def test_summary_rows_percentages_and_dates_keep_format():
    days = (pd.Timestamp("2024-03-01") + pd.to_timedelta(INCOMPLETE.mass // 9, "D")).dt
    frame = pd.DataFrame(
        {"fraction": INCOMPLETE.bill.map("{}%".format, "ignore"), "mass": INCOMPLETE.mass}
    )
    frame = frame.assign(day=days.strftime("%d.%m.%Y")).rename("b{}".format)
    data = frame.to_csv(index_label="id").encode() + b"Mean,,700,\n"
    output = pd.read_csv(io.BytesIO(impute_file(data)), index_col=0)
    assert output.fraction[:-1].str.fullmatch(r"\d+(\.\d{1,3})?%").all() and pd.isna(
        output.day["Mean"]
    )
    assert output.day[:-1].str.fullmatch(r"\d\d\.\d\d\.2024").all()


@pytest.fixture(scope="module")
def result():
    return fit_file(CSV)


@pytest.mark.parametrize(
    "other",
    [INCOMPLETE[::-1], INCOMPLETE.assign(bill=INCOMPLETE.bill + 1), INCOMPLETE.add_prefix("x")],
)
def test_file_with_other_values_raises(result, other):
    with raises_code("file_mismatch"):
        fill_with_result(other.to_csv(index=False).encode(), result)


@pytest.mark.parametrize(("extension", "code"), [("sav", 9), ("dta", "a")])
@pytest.mark.slow
def test_declared_missing_codes_are_imputed_and_dates_are_kept(tmp_path, extension, code):
    island = (
        INCOMPLETE.island.map({"Unst": 3, "Yell": 7}).astype(object).fillna(code).infer_objects()
    )
    day = (pd.Timestamp("2024-03-01") + pd.to_timedelta(INCOMPLETE.mass // 9, "D")).dt.date
    labels = {"island": {3: "Unst", 7: "Yell", code: "refused"}}
    declared = {
        "missing_ranges" if extension == "sav" else "missing_user_values": {"island": [code]}
    }
    write, read = (getattr(pyreadstat, f"{verb}_{extension}") for verb in ("write", "read"))
    frame = INCOMPLETE.assign(island=island, day=day)
    write(frame, path := tmp_path / "y", variable_value_labels=labels, **declared)
    path.write_bytes(impute_file(path.read_bytes()))
    output = read(path, user_missing=True)[0]
    assert {*output.island} == {3, 7}
    assert_only_missing_cells_changed(output[["day"]], frame[["day"]])


@pytest.mark.parametrize(
    "replacements",
    [{"tern": "auk", "auk": "tern"}, {"Yes": "No", "No": "Yes"}, {"tern": "twite"}, {"No": "Nay"}],
)
def test_file_with_other_categories_raises(result, replacements):
    with raises_code("file_mismatch"):
        fill_with_result(INCOMPLETE.replace(replacements).to_csv(index=False).encode(), result)


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.slow
def test_file_with_other_ordinal_levels_raises(layout):
    levels = np.random.default_rng(0).choice(["low", "mid", "high"], (20, 4))
    frame = pd.DataFrame(levels, [f"r{n}" for n in range(20)], [*"abcd"]).rename_axis("id")
    frame.iloc[::5, 1] = None
    frame = frame.reset_index().melt("id") if layout == "long" else frame.reset_index()
    data = frame.to_csv(index=False).encode()
    reading = {"y_layout": layout, "levels": ["low", "mid", "high"]}
    result = sidefill.fit(io.BytesIO(data), reading=reading, chains=2, draws=16, warmup=10)
    assert fill_with_result(data, result).filled_count == 4
    with raises_code("file_mismatch"):
        fill_with_result(data.replace(b"low", b"high"), result)


def test_subset_of_rows_gets_same_imputations(result):
    head = b"".join(CSV.splitlines(keepends=True)[:51])
    assert fill_with_result(CSV, result).content.startswith(fill_with_result(head, result).content)


def test_unfitted_rows_are_left_with_issue(result):
    filled = fill_with_result(CSV + b"tern,Unst,,,male,No\n", result)
    assert filled.content == fill_with_result(CSV, result).content + b"tern,Unst,,,male,No\n"
    assert "2 cells" in get_issue(filled, "rows_not_fitted").message


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_original_file_is_filled_after_update(layout):
    values = np.random.default_rng(0).normal(5, 1, (20, 4)).round(2)
    frame = pd.DataFrame(values, [f"r{n}" for n in range(20)], [*"abcd"]).rename_axis("id")
    frame.iloc[::5, 1] = None
    table = frame.reset_index().melt("id") if layout == "long" else frame.reset_index()
    content = table.to_csv(index=False).encode()
    result = fit_file(content, model="latent", reading={"y_layout": layout})
    # A missing cell, a replicate, a new row and a new column.
    additions = [("r0", "b", 6.25), ("r1", "a", 4.5), ("new", "a", 5.0), ("r2", "e", 5.5)]
    updated = result.update(additions)
    output = pd.read_csv(io.BytesIO(fill_with_result(content, updated).content))
    assert_only_missing_cells_changed(output, table)
    assert output.iloc[:, 1:].to_numpy()[table.iloc[:, 1:].isna()][0] == 6.25
    with raises_code("file_mismatch", match="'r1'"):
        fill_with_result(content.replace(b"%g" % values[1, 0], b"9.99"), updated)


def test_replicated_table_with_other_values_raises():
    book = make_field_book(4)[["gen", "loc", "year", "rep", "yield"]]
    content = book.to_csv(index=False).encode()
    result = fit_file(content, model="latent")
    filled = fill_with_result(content, result)
    assert (filled.content, list_codes(filled)) == (content, ["no_missing_cells"])
    with raises_code("file_mismatch"):
        other = book.assign(**{"yield": book["yield"] + 0.001})
        fill_with_result(other.to_csv(index=False).encode(), result)


@pytest.mark.parametrize("statistic", ["mean", "median"])
@pytest.mark.slow
def test_limits_are_replaced_with_estimates_beyond_them(statistic):
    rng = np.random.default_rng(0)
    values = np.exp(rng.normal(2, 1, (40, 1)) + rng.normal(0, 0.2, (40, 4))).round().clip(1)
    cells = np.where(values < 4, "<4", np.where(values > 25, ">25", values.astype(int).astype(str)))
    frame = pd.DataFrame(cells, [f"s{n}" for n in range(40)], ["Cr", "Cu", "Ni", "Zn"])
    content = frame.to_csv(index_label="id").encode()
    result = fit_file(content, model="latent")
    filled = fill_with_result(content, result, statistic)
    output = pd.read_csv(io.BytesIO(filled.content), index_col=0).to_numpy(float)
    is_below, is_above = cells == "<4", cells == ">25"
    assert (output[is_below] < 4).all() and (output[is_above] > 25).all()
    assert (output == values)[~is_below & ~is_above].all()
    assert output == pytest.approx(getattr(result.completed(), statistic).to_numpy(), abs=0.006)
    assert filled.filled_count == is_below.sum() + is_above.sum() > 10
    assert list_codes(filled) == ["censored_cells_imputed"]


@pytest.mark.slow
def test_number_censored_by_option_is_unchanged():
    frame = INCOMPLETE[["bill", "mass"]].clip(lower=30).rename("b{}".format)
    content = frame.to_csv(index_label="id").encode()
    output = impute_file(content, model="latent", censoring={"below": 30})
    assert_only_missing_cells_changed(pd.read_csv(io.BytesIO(output), index_col=0), frame)


def test_trait_not_scored_at_site_is_predicted_and_empty_trait_is_left():
    book = make_field_book(8).query("rep == 1")[["gen", "env", "yield", "height"]]
    is_unscored = book.env == "2021north"
    book = book.assign(height=book.height.mask(is_unscored), protein=np.nan)
    content = book.to_csv(index=False).encode()
    roles = {"gen": "row", "env": "column", "*": "value"}
    result = fit_file(content, model="latent", reading={"roles": roles})
    filled = fill_with_result(content, result)
    output = pd.read_csv(io.BytesIO(filled.content))
    assert_only_missing_cells_changed(output.iloc[:, :4], book.iloc[:, :4].reset_index(drop=True))
    expected = result.predict(book.gen[is_unscored], ["2021north/height"] * 8)["mean"]
    assert output.height[is_unscored.to_numpy()].tolist() == pytest.approx(expected, abs=0.006)
    assert expected.between(70, 110).all() and output.protein.isna().all()
    assert "8 cells" in get_issue(filled, "empty_columns_predicted").message
    assert "48 cells" in get_issue(filled, "columns_not_fitted").message


@pytest.mark.slow
def test_empty_column_uses_decimal_mark_of_file():
    frame = INCOMPLETE[["bill", "mass"]].assign(empty=np.nan).rename("b{}".format)
    content = frame.to_csv(sep=";", decimal=",", index_label="id").encode()
    output = impute_file(content, model="latent")
    assert b"." not in output
    output = pd.read_csv(io.BytesIO(output), sep=";", decimal=",", index_col=0)
    assert_only_missing_cells_changed(output, frame)


@pytest.mark.parametrize("unlisted", ["zero", "missing"])
def test_list_of_events_is_unchanged(unlisted):
    pairs = np.random.default_rng(0).integers([12, 6], size=(200, 2))
    content = b"site,species\n" + b"".join(b"s%d,sp%d\n" % tuple(pair) for pair in pairs)
    reading = {"roles": {"site": "row", "species": "column"}, "unlisted": unlisted}
    filled = fit_and_fill(content, model="latent", reading=reading)
    assert (filled.content, list_codes(filled)) == (content, ["no_missing_cells"])
