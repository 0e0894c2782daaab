"""A table saved in each format that sdsim reads."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import rdata


def r_frame(frame):
    """rdata writes text only from pandas' nullable type."""
    return frame.astype({name: "string[python]" for name in frame if _is_text(frame[name])})


def _is_text(column):
    return column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype)


def _stata(version):
    def write(frame, path, labels=None):
        blanks = {name: "" for name in frame if _is_text(frame[name])}
        frame.fillna(blanks).to_stata(path, write_index=False, version=version, value_labels=labels)

    return write


def _spss(**options):
    def write(frame, path, labels=None):
        pyreadstat.write_sav(frame, path, variable_value_labels=labels, **options)

    return write


def r_object(value, **attributes):
    """An R vector with attributes, each a value or another such object."""
    made = rdata.conversion.convert_python_to_r_object(value)
    if attributes:
        made.attributes = _pairs(attributes)
        made.info.attributes, made.info.object = True, "class" in attributes
    return made


def _pairs(entries):
    pairs = rdata.conversion.convert_python_to_r_data(dict.fromkeys(entries, 0), file_type="rda")
    pair = pairs.object
    for value in entries.values():
        given = value if isinstance(value, rdata.parser.RObject) else r_object(np.array(value))
        pair.value = (given, pair.value[1])
        pair = pair.value[1]
    return pairs.object


def write_r(frame, path, columns, **options):
    """An .rds file in which some columns are replaced by R objects."""
    data = rdata.conversion.convert_python_to_r_data(r_frame(frame), **options)
    for name, column in columns.items():
        data.object.value[list(frame).index(name)] = column
    rdata.unparser.unparse_file(path, data)


def haven_column(codes, labels, **attributes):
    named = r_object(np.array(list(labels), dtype=float), names=list(labels.values()))
    classes = {"class": ["haven_labelled", "vctrs_vctr", "double"]}
    if attributes:
        classes["class"].insert(0, "haven_labelled_spss")
    return r_object(np.array(codes, dtype=float), labels=named, **classes, **attributes)


def _rds(frame, path, labels=None):
    write_r(frame, path, {n: haven_column(frame[n], own) for n, own in (labels or {}).items()})


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "114.dta": _stata(114),
    "118.dta": _stata(118),
    "sav": _spss(),
    "zsav": _spss(compress=True),
    "xpt": pyreadstat.write_xport,
    "rds": _rds,
    "rda": lambda frame, path: rdata.write_rda(path, {"d": r_frame(frame)}, compression="xz"),
    "bz2.rda": lambda frame, path: rdata.write_rda(
        path, {"d": r_frame(frame)}, compression="bzip2"
    ),
    "ascii.rds": lambda frame, path: rdata.write_rds(path, r_frame(frame), file_format="ascii"),
}
WITH_LABELS = ["114.dta", "118.dta", "sav", "zsav", "rds"]


def save(frame, folder, form, **labels):
    """The path of the saved table. `labels` are value labels, by column and code."""
    path = folder / f"data.{form}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        WRITERS[form](frame, path, *([labels] if labels else []))
    return path
