"""The notebooks' data. docs/data.md says where to get each set and credits its authors.

A loader takes the file in the CONSTRAX_DATA folder, else a download if a package offers one, else a
stand-in. Its `source` says which, for the figures. CONSTRAX_OFFLINE=1 rules out downloads.
"""

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import os
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
import sklearn.datasets
import stand_ins
from sklearn.preprocessing import minmax_scale, normalize

# Each portfolio's title, days and assets.
PORTFOLIOS = {
    "nyse-o": ("NYSE", 5651, 36),
    "djia": ("DJIA", 507, 30),
    "sp500": ("SP500", 1276, 25),
    "tse": ("TSE", 1259, 88),
}
# Each text set's title, file, name in libsvmdata, training and test rows, and words.
TEXTS = {
    "rcv1": ("rcv1 sample", "rcv1-sample", "rcv1.binary", 1000, 500, 47236),
    "reuters": ("Reuters", "reuters", None, 2000, 600, 9947),
    "news20": ("news20 sample", "news20-multiclass.gz", "news20.multiclass", 1500, 500, 62061),
}
_WINE_COLUMNS = [
    *("fixed acidity", "volatile acidity", "citric acid", "residual sugar", "chlorides"),
    *("free sulfur dioxide", "total sulfur dioxide", "density", "pH", "sulphates", "alcohol"),
    "quality",
]
_ADULT_NUMBERS = ["age", "education-num", "capital-gain", "capital-loss", "hours-per-week"]
# With fewer, one person moves a group's recall by over a point.
_FEWEST_POSITIVES = 100
_ADULT_WORDS = ["workclass", "marital-status", "occupation", "relationship", "race", "sex"]
_ADULT_COLUMNS = [
    *("age", "workclass", "fnlwgt", "education", "education-num", "marital-status", "occupation"),
    *("relationship", "race", "sex", "capital-gain", "capital-loss", "hours-per-week"),
    *("native-country", "income"),
]


class Table(NamedTuple):
    features: np.ndarray
    labels: np.ndarray
    source: str


class Texts(NamedTuple):
    features: scipy.sparse.csr_matrix
    labels: np.ndarray
    test_features: scipy.sparse.csr_matrix
    test_labels: np.ndarray
    source: str


class Series(NamedTuple):
    values: np.ndarray
    source: str


class Census(NamedTuple):
    """`group` numbers `group_names`: sex by race, with the smallest groups merged."""

    features: np.ndarray
    labels: np.ndarray
    group: np.ndarray
    test_features: np.ndarray
    test_labels: np.ndarray
    test_group: np.ndarray
    group_names: list[str]
    source: str


def wine_quality():
    """Eleven measurements of each white wine, and its tasters' score."""
    if (table := _local("uci/winequality-white.csv", _read_wine)) is not None:
        return Table(table[:, :11], table[:, 11], "white wine quality")
    if (found := _download("wine quality", _openml, "wine-quality-white", 1)) is not None:
        table = found.to_numpy(float)
        return Table(table[:, :11], table[:, 11], "white wine quality (OpenML)")
    features, progress = sklearn.datasets.load_diabetes(return_X_y=True)
    return Table(features, np.round(progress / 50), "diabetes (stand-in)")


def cora():
    """Which of 1,433 words each paper has, as 0 or 1, and its subject from 0 to 6."""
    if (found := _local("cora/cora.npz", _read_cora)) is not None:
        return Table(*found, "Cora")
    words, topics = stand_ins.documents(2708, 1433, topics=7, length=20)
    return Table(np.sign(words.toarray()), topics, "generated papers (stand-in)")


def text(name):
    """One of `TEXTS`: sparse rows of unit norm, none of them empty, with labels ±1.

    news20 sets its first ten groups against the others, and a seeded quarter of it is held out.
    """
    title, file, remote, train, test, width = _entry(TEXTS, name)
    path = f"libsvm/{file}"
    if name == "news20":
        found = _local(path, _read_libsvm, width, 20)
        parts = found and _hold_out(*found, len(found[1]) * 3 // 4, len(found[1]))
    else:
        first = _local(path, _read_libsvm, width, 2)
        second = first and _local(f"{path}.t", _read_libsvm, width, 2)
        parts = second and (first, second)
    if not parts and remote and (found := _download(remote, _libsvmdata, remote)):
        parts, title = _hold_out(*found, train, train + test), f"{title} (LIBSVM)"
    if not parts:
        found = stand_ins.documents(train + test, width, topics=2, length=80)
        parts, title = _hold_out(*found, train, train + test), f"generated text (for {name})"
    classes = np.unique(np.concatenate([labels for _, labels in parts]))
    arrays = []
    for rows, labels in parts:
        kept = abs(rows).sum(axis=1).A1 > 0
        positive = labels[kept] >= classes[len(classes) // 2]
        arrays += [normalize(rows[kept]), np.where(positive, 1.0, -1.0)]
    return Texts(*arrays, title)


def breast_cancer():
    """Ten features in [−1, 1] for each tumour, and +1 if it is malignant, else −1."""
    title = "breast-cancer"
    found = _local("libsvm/breast-cancer_scale", _read_libsvm, 10, 2)
    if found := found or _download(title, _libsvmdata, "breast-cancer_scale"):
        return Table(found[0].toarray(), np.where(found[1] == found[1].max(), 1.0, -1.0), title)
    features, benign = sklearn.datasets.load_breast_cancer(return_X_y=True)
    features = minmax_scale(features[:, :10], (-1, 1))
    return Table(features, 1.0 - 2 * benign, "diagnostic breast cancer (stand-in)")


def a9a():
    """Census rows as 123 indicators, and 1 for an income over $50,000, else 0."""
    return _indicators("a9a", 123)


def w8a():
    """Web pages as 300 indicators of words, and 1 for the 3% that are in a category, else 0."""
    return _indicators("w8a", 300)


def mushrooms():
    """Mushrooms as 112 indicators, labelled ±1 by edibility. A plane separates them."""
    table = _indicators("mushrooms", 112)
    return table._replace(labels=2 * table.labels - 1)


def portfolio(name):
    """One of `PORTFOLIOS`: for each day, each asset's price over that of the day before."""
    title, days, assets = _entry(PORTFOLIOS, name)
    if (returns := _local(f"portfolio/{name}.mat", _read_portfolio)) is not None:
        return Series(returns, title)
    return Series(stand_ins.returns(days, assets), f"generated prices (for {title})")


def electricity_demand():
    """A month of demand in MW, read every five minutes."""
    demand = _local("electricity/PRICE_AND_DEMAND_202404_NSW1.csv", _read_demand)
    if demand is not None:
        return Series(demand, "New South Wales demand, April 2024")
    return Series(stand_ins.demand(), "generated demand (stand-in)")


def adult():
    """Census rows as standardised numbers and indicators, and 1 for an income over $50,000."""
    title = "UCI Adult"
    train = _local("uci/adult.data", _read_adult)
    test = None if train is None else _local("uci/adult.test", _read_adult)
    if test is not None:
        people, cut = pd.concat([train, test]), len(train)
    else:
        if (people := _download("Adult", _openml, "adult", 2)) is not None:
            people, title = people.rename(columns={"class": "income"}), "UCI Adult (OpenML)"
        else:
            people, title = stand_ins.census(), "generated census (stand-in)"
        cut = len(people) * 2 // 3
    numbers = people[_ADULT_NUMBERS].to_numpy(float)
    spread = numbers[:cut].std(axis=0)
    numbers = (numbers - numbers[:cut].mean(axis=0)) / np.where(spread > 0, spread, 1)
    features = np.hstack([numbers, pd.get_dummies(people[_ADULT_WORDS])]).astype(np.float32)
    labels = (people["income"] == ">50K").to_numpy(np.float32)
    group = (people["race"].astype(str) + " " + people["sex"].astype(str)).to_numpy(str)
    names, positives = np.unique(group[:cut][labels[:cut] == 1], return_counts=True)
    group = np.where(np.isin(group, names[positives >= _FEWEST_POSITIVES]), group, "Others")
    names, ids = np.unique(group, return_inverse=True)
    arrays = features, labels, ids.astype(np.int32)
    return Census(*(a[:cut] for a in arrays), *(a[cut:] for a in arrays), names.tolist(), title)


def _indicators(name, width):
    found = _local(f"libsvm/{name}", _read_libsvm, width, 2) or _download(name, _libsvmdata, name)
    if not found:
        raise FileNotFoundError(f"libsvm/{name} has no stand-in. See docs/data.md")
    features, labels = found[0].toarray(), found[1] == found[1].max()
    return Table(features.astype(np.float32), labels.astype(np.float32), name)


def _entry(table, name):
    if name not in table:
        raise ValueError(f"name must be one of {', '.join(table)}, but it is {name!r}")
    return table[name]


def _hold_out(features, labels, train, total):
    order = np.random.default_rng(0).permutation(len(labels))
    return [(features[part], labels[part]) for part in (order[:train], order[train:total])]


def _local(name, read, *args):
    """What `read` makes of a file in the data folder, or None if it is not there."""
    if not (folder := os.environ.get("CONSTRAX_DATA")):
        return None
    if not (root := Path(folder).expanduser()).is_dir():
        raise NotADirectoryError(f"CONSTRAX_DATA is {folder}, which is not a folder")
    if not (root / name).exists():
        print(f"{name} is not in CONSTRAX_DATA, so a download or a stand-in takes its place.")
        return None
    try:
        return read(root / name, *args)
    except Exception as error:  # Each reader has exceptions of its own for a damaged file.
        raise ValueError(f"cannot read {root / name}: {error}. See docs/data.md") from error


def _download(title, fetch, *args):
    """What `fetch` returns, or None if downloads are off or it fails."""
    if os.environ.get("CONSTRAX_OFFLINE", "") not in ("", "0"):
        return None
    quiet = io.StringIO()
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(quiet),
            contextlib.redirect_stderr(quiet),
        ):
            return fetch(*args)
    except Exception as error:  # Whatever the cause, the notebook can go on.
        print(
            f"Could not download {title} ({type(error).__name__}), so a stand-in takes its place."
        )
        return None


def _openml(name, version):
    return sklearn.datasets.fetch_openml(name, version=version, as_frame=True, n_retries=1).frame


def _libsvmdata(name):
    import libsvmdata

    features, labels = libsvmdata.fetch_dataset(name)
    return scipy.sparse.csr_matrix(features), labels


def _require(condition, fault):
    if not np.all(condition):
        raise ValueError(fault)


def _decode(path):
    raw = path.read_bytes()
    raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return "\n".join(raw.decode("utf-16" if wide else "utf-8-sig").splitlines())


def _cells(path):
    """A delimited file as trimmed strings, indexed by line from 0.

    It leaves out comments, empty rows and columns, and what spreadsheets put above a table: a
    `sep=` line, and titles, which begin with text and fill at most half of the columns.
    """
    lines = {
        number: line
        for number, line in enumerate(_decode(path).split("\n"))
        if line.strip(' \t,;"') and not line.lstrip('"').startswith(("|", "# "))
    }
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', next(iter(lines.values()), ""), re.IGNORECASE)
    if declared:
        del lines[min(lines)]
    delimiter = declared[1] if declared else _delimiter(lines.values())
    _require(len(lines), "it is empty")
    rows = [
        next(csv.reader([x], delimiter=delimiter, skipinitialspace=True)) for x in lines.values()
    ]
    cells = pd.DataFrame(zip(*itertools.zip_longest(*rows, fillvalue=""), strict=True), list(lines))
    cells = cells.apply(lambda column: column.str.strip())
    filled = (cells != "").sum(axis=1)
    title = (2 * filled <= filled.max()) & ~cells[0].str.fullmatch(r"[-+]?[\d.,]+")
    cells = cells[~title.cummin()]
    return cells.loc[:, (cells != "").any()]


def _delimiter(lines):
    """Commas may be decimal marks, so another delimiter that most lines have comes first."""
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
    usual = [mark for mark in ";\t" if 2 * sum(mark in line.strip() for line in bare) > len(bare)]
    return max(usual or ";\t,", key="".join(bare).count)


def _columns(cells, names):
    """The rows below any header, with the columns in the order of `names`.

    A header that has all the names may have others too. Without one, the order must be right.
    """
    wanted, header = (
        [re.sub(r"[\W_]", "", x.lower()) for x in row] for row in (names, cells.iloc[0])
    )
    if missing := [name for name, key in zip(names, wanted, strict=True) if header.count(key) != 1]:
        placed = [header[i : i + 1] == [key] for i, key in enumerate(wanted) if key in header]
        fits = len(header) == len(names)
        _require(not placed or (fits and all(placed)), f"it needs one column headed {missing[0]!r}")
        _require(
            fits, f"it has {len(header)} columns, not {len(names)}, and no header to name them"
        )
        return (cells[1:] if placed else cells).set_axis(names, axis=1)
    return cells.iloc[1:, [header.index(key) for key in wanted]].set_axis(names, axis=1)


def _with_points(cells):
    """Numbers with a point for decimals. What may mean either, as 1,234 alone does, is left."""

    def some(pattern):
        return any(re.fullmatch(f"[-+]?{pattern}", cell) for cell in cells.to_numpy().flat)

    if some(r"(?![1-9]\d{0,2},\d{3}$)[\d.\s']*,\d+([eE].*)?") and not some(r"[\d,]*\.\d+"):
        cells = cells.map(lambda cell: cell.translate(str.maketrans(",.", ".,")))
    grouped = re.compile(r"[-+]?\d{1,3}([,\s']\d{3})+\.\d+")
    return cells.map(lambda x: re.sub(r"[^-+\d.]", "", x) if grouped.fullmatch(x) else x)


def _numbers(cells):
    numbers = _with_points(cells).apply(pd.to_numeric, errors="coerce").to_numpy(float)
    for row, column in np.argwhere(~np.isfinite(numbers))[:1]:
        raise ValueError(
            f"row {cells.index[row] + 1} has {cells.iat[row, column]!r} where a number "
            "such as 1234.5 belongs"
        )
    return numbers


def _read_wine(path):
    table = _numbers(_columns(_cells(path), _WINE_COLUMNS))
    _require(len(table), "it has no rows")
    _require(np.isin(table[:, 11], range(11)), "its quality is not a score from 0 to 10")
    return table


def _read_demand(path):
    cells = _cells(path)
    column = cells.iloc[0].str.upper() == "TOTALDEMAND"
    _require(column.sum() == 1 and len(cells) > 1, "it needs one column headed TOTALDEMAND")
    _require(cells.iloc[-1] != "", "its last row has empty cells; remove it if it is a total")
    return _numbers(cells[1:].loc[:, column])[:, 0]


def _read_adult(path):
    people = _columns(_cells(path), _ADULT_COLUMNS).copy()
    people[_ADULT_NUMBERS] = _numbers(people[_ADULT_NUMBERS])
    people["income"] = people["income"].str.removesuffix(".")
    for column, allowed in (("income", ["<=50K", ">50K"]), ("sex", ["Female", "Male"])):
        for row, value in people[column][~people[column].isin(allowed)].items():
            raise ValueError(f"row {row + 1} has {value!r} for {column}, not one of {allowed}")
    return people


def _read_libsvm(path, width, classes):
    features, labels = sklearn.datasets.load_svmlight_file(
        io.BytesIO(_decode(path).encode()), n_features=width, zero_based=False
    )
    count = len(np.unique(labels))
    _require(count == classes, f"it has {count} different labels, not {classes}")
    _require(np.isfinite(np.append(features.data, labels)), "it has a value that is not finite")
    return features, labels


def _read_cora(path):
    with path.open("rb") as file, np.load(file) as arrays:
        words, subjects = arrays["X"].astype(float), arrays["y"].astype(int)
    _require(words.ndim == 2 and subjects.shape == words.shape[:1], "X needs a row for each y")
    _require(np.isin(words, (0, 1)), "X has entries other than 0 and 1")
    return words, subjects


def _read_portfolio(path):
    arrays = scipy.io.loadmat(str(path))
    _require("data" in arrays, "it has no variable named data")
    returns = arrays["data"].astype(float)
    _require(np.isfinite(returns) & (returns > 0), "its price relatives are not all positive")
    _require(abs(np.median(returns) - 1) < 0.02, "it needs each price over that of the day before")
    return returns
