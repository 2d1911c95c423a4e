"""``read_data``: recognise a file's format and read it."""

from __future__ import annotations

import errno
import gzip
import io
import os
import zipfile
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import pandas as pd

from clusterrct.data.files._delimited import read_delimited
from clusterrct.data.files._excel import read_excel
from clusterrct.data.files._options import Codes, Options, require
from clusterrct.data.files._rdata import read_r
from clusterrct.data.files._readstat import read_readstat
from clusterrct.data.files._typed import Variable, build_typed
from clusterrct.errors import DesignError, _first_few, refusal


def read_data(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header_row: int | str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    na_values: Codes | Mapping[str, Codes] | None = None,
    as_text: str | Iterable[str] | None = None,
    value_labels: Literal["codes", "text"] | None = None,
) -> pd.DataFrame:
    """Read a trial's data from a CSV, Excel, Stata, SPSS, SAS, R or Parquet file.

    Most files need no option. Where a file can be read in two ways, the error names the
    option that settles it.

    Parameters
    ----------
    path : str or path-like
        A local file. Delimited text may be compressed with gzip or zip.
    sheet : str, optional
        The name of the Excel sheet, or of the data frame in an R file, if there are several.
    header_row : int, optional
        The row of a text file or a sheet that holds the column names, counting every row
        from 1.
    encoding : str, optional
        The encoding of the text, such as ``"cp1251"``. A byte-order mark overrides it.
    sep : str, optional
        The separator of a text file: one character, ``"tab"`` or ``"space"``.
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text. The other is the thousands separator.
    na_values : str, number, list or dict, optional
        Further codes for a missing value, such as ``-99`` or the value label ``"Refused"``:
        for every column, or a dict by column. Empty cells, ``NA``, ``.`` and spreadsheet
        errors are missing already; ``None`` is not, because it can name an arm.
    as_text : str or list of str, optional
        Columns to keep as text, such as ids ``1.1`` and ``1.10``. Only empty cells and
        `na_values` are missing in them.
    value_labels : {"codes", "text"}, optional
        What to return for columns with value labels. By default a 0/1 column and a partly
        labelled one keep their numbers, and any other becomes a Categorical of its labels.

    Returns
    -------
    pandas.DataFrame
        A row for each observation. Ids with leading zeros are text, and long integers keep
        all their digits. For Stata, SPSS, SAS and R files, ``attrs["variable_labels"]`` maps
        each column that has a description to it.

    Raises
    ------
    DesignError
        If the file is ambiguous or damaged, or an option does not apply to it.
    FileNotFoundError
        If there is no such file.
    ImportError
        If the format needs a library of the extra ``files``.

    Warns
    -----
    DesignWarning
        If notes were skipped, columns were renamed or something was assumed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import clusterrct as crt
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("Pilot\\n\\nschool;arm;score\\n01;None;12,5\\n1;Tutor;NA\\n")
    ...     crt.read_data(path)
      school    arm  score
    0     01   None   12.5
    1      1  Tutor    NaN
    """
    if not isinstance(path, str | os.PathLike):
        raise DesignError(f"read_data takes the path of a file, not a {type(path).__name__}.")
    options = Options(sheet, header_row, encoding, sep, decimal, na_values, as_text, value_labels)
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(errno.ENOENT, "No such file", str(file))
    if file.is_dir():
        raise DesignError(f"{str(file)!r} is a folder. Give the path of one file.")
    raw = file.read_bytes()
    try:
        raw, kind = _recognise(raw, file.suffix.lower())
        for name, value in vars(options).items():
            if value is not None and name not in (*kind.options, "na_values", "as_text"):
                raise DesignError(f"{name}= does not apply to {kind.name} files. Leave it out.")
        return kind.read(raw, options)
    except DesignError as error:
        raise refusal("file", "{file}: {why}", file=file.name, why=error) from None
    except (ImportError, MemoryError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each library has its own; a panic in Rust is no Exception
        raise DesignError(
            f"{file.name} could not be read ({type(error).__name__}: {error}). It may be damaged, "
            "protected by a password, in another format than its name says, or need encoding=."
        ) from error


def _read_parquet(raw: bytes, options: Options) -> pd.DataFrame:
    arrow = require("pyarrow", "Parquet files")
    table = require("pyarrow.parquet", "Parquet files").ParquetFile(arrow.BufferReader(raw)).read()
    # Without these, one missing id would turn the others into rounded floats.
    exact = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    frame = table.to_pandas(types_mapper=exact.get)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    labels = frame.attrs.get("variable_labels", {})
    columns = (frame.reset_index(named) if named else frame).items()
    return build_typed([Variable(str(name), c, labels.get(name)) for name, c in columns], options)


class _Format(NamedTuple):
    name: str
    read: Callable[[bytes, Options], pd.DataFrame]
    options: tuple[str, ...]


_TEXT = _Format("text", read_delimited, ("header_row", "encoding", "sep", "decimal"))
_EXCEL = _Format("Excel", read_excel, ("sheet", "header_row", "decimal"))
_STATA = _Format("Stata", partial(read_readstat, "dta"), ("encoding", "value_labels"))
_SPSS = _Format("SPSS", partial(read_readstat, "sav"), ("encoding", "value_labels"))
_SAS = _Format("SAS", partial(read_readstat, "sas7bdat"), ("encoding",))
_XPORT = _SAS._replace(read=partial(read_readstat, "xport"))
_R = _Format("R", read_r, ("sheet", "encoding", "value_labels"))
_PARQUET = _Format("Parquet", _read_parquet, ())

_BY_CONTENT = {
    b"\xd0\xcf\x11\xe0": _EXCEL,
    b"<stata_dta>": _STATA,
    b"$FL2": _SPSS,
    b"$FL3": _SPSS,
    bytes(12) + b"\xc2\xea\x81\x60": _SAS,
    b"HEADER RECORD*******LIB": _XPORT,
    b"PAR1\x15": _PARQUET,
    b"RDX2\n": _R,
    b"RDX3\n": _R,
    b"X\n\x00\x00": _R,
}
_BY_SUFFIX = {".dta": _STATA, ".sas7bdat": _SAS, ".parquet": _PARQUET}
_BY_SUFFIX |= dict.fromkeys([".rds", ".rda", ".rdata"], _R)


def _recognise(raw: bytes, suffix: str) -> tuple[bytes, _Format]:
    """Unpack the file and tell its format, by content first since exports are often misnamed."""
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    if raw.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if "xl/workbook.xml" in names:
                return raw, _EXCEL
            if len(names) != 1:
                raise DesignError(
                    f"The file is an archive of {_first_few(names)}. Unpack it, or if it is a "
                    "spreadsheet, save it as .xlsx or CSV."
                )
            raw, suffix = archive.read(names[0]), Path(names[0]).suffix.lower()
    by_content = (kind for start, kind in _BY_CONTENT.items() if raw.startswith(start))
    return raw, next(by_content, _BY_SUFFIX.get(suffix, _TEXT))
