import gzip
import re
import sys
import types

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

WINE = "uci/winequality-white.csv"
CANCER = "libsvm/breast-cancer_scale"
DEMAND = "electricity/PRICE_AND_DEMAND_202404_NSW1.csv"
WINES = "1,2,3,4,5,6,7,8,9,10,0.5,6\n2,3,4,5,6,7,8,9,10,11,1.5,4\n"
HEADED_WINES = (
    "fixed acidity,volatile acidity,citric acid,residual sugar,chlorides,free sulfur dioxide,"
    f"total sulfur dioxide,density,pH,sulphates,alcohol,quality\n{WINES}"
)
PEOPLE = (
    "30, ?, 1, HS-grad, 9, Divorced, Sales, Wife, White, Female, 0, 0, 40, Peru, <=50K\n"
    "50, Private, 2, Masters, 14, Widowed, Sales, Husband, Black, Male, 9, 0, 60, ?, >50K\n"
)
# Each loader, its arguments, its file, and the shape of the real set.
SETS = [
    ("wine_quality", (), WINE, (4898, 11)),
    ("cora", (), "cora/cora.npz", (2708, 1433)),
    ("text", ("rcv1",), "libsvm/rcv1-sample", (1000, 47236)),
    ("text", ("reuters",), "libsvm/reuters", (2000, 9947)),
    ("text", ("news20",), "libsvm/news20-multiclass.gz", (1500, 62061)),
    ("breast_cancer", (), CANCER, (683, 10)),
    ("portfolio", ("djia",), "portfolio/djia.mat", (507, 30)),
    ("electricity_demand", (), DEMAND, (8640,)),
    ("adult", (), "uci/adult.data", (32561, 49)),
]
every_set = pytest.mark.parametrize(("loader", "args", "file", "shape"), SETS)


@pytest.fixture
def datasets(beside_notebooks):
    return beside_notebooks("datasets")


@pytest.fixture
def put(tmp_path, monkeypatch):
    """Makes an empty data folder, and returns a function that writes a file into it."""
    monkeypatch.setenv("CONSTRAX_DATA", str(tmp_path))

    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def serve(datasets, monkeypatch):
    """Replaces both packages' downloads by a function, and then allows downloads."""

    def replace(fetch):
        monkeypatch.setitem(sys.modules, "libsvmdata", types.SimpleNamespace(fetch_dataset=fetch))
        monkeypatch.setattr("sklearn.datasets.fetch_openml", fetch)
        monkeypatch.delenv("CONSTRAX_OFFLINE")

    return replace


def is_stand_in(found):
    return "stand-in" in found.source or "generated" in found.source


@every_set
def test_the_real_sets_load(datasets, data_dir, loader, args, file, shape):
    if not (data_dir / file).exists():
        pytest.skip(f"needs {file} in CONSTRAX_DATA")
    found = getattr(datasets, loader)(*args)
    assert found[0].shape == shape
    assert not is_stand_in(found)


@every_set
def test_a_missing_file_is_named_and_stood_in_for(datasets, put, capsys, loader, args, file, shape):
    found = getattr(datasets, loader)(*args)
    assert file in capsys.readouterr().out
    assert is_stand_in(found)
    assert found[0].ndim == len(shape)
    assert np.isfinite(found[0].sum())


@every_set
@pytest.mark.parametrize("content", ["", "<html>Not found</html>"])
def test_a_malformed_file_is_named(datasets, put, content, loader, args, file, shape):
    path = put(file, content)
    with pytest.raises(ValueError, match=re.escape(str(path))):
        getattr(datasets, loader)(*args)


def test_a_wrong_folder_or_name_is_an_error(datasets, monkeypatch, tmp_path):
    with pytest.raises(ValueError, match="nyse-o, djia"):
        datasets.portfolio("nasdaq")
    monkeypatch.setenv("CONSTRAX_DATA", str(tmp_path / "absent"))
    with pytest.raises(NotADirectoryError, match="absent"):
        datasets.cora()


@pytest.mark.parametrize(
    "content",
    [
        WINES,
        WINES.encode("utf-8-sig"),
        WINES.replace("\n", "\r\n\r\n").encode("utf-16"),
        gzip.compress(WINES.encode(), mtime=0),
        ";".join(f'"{name}"' for name in [*"abcdefghijk", "quality"])
        + f"\n{WINES.replace(',', ';')}",
        f"White wines, Minho, 2009\n\n{WINES}",
        f'"Wines, white",,,,,,,,,,,\n{WINES}',
        f"sep=;\n{WINES.replace(',', ';')}",
        f"sep=:\nWines\n{WINES.replace(',', ':')}",
        WINES.replace("\n", ",\n"),
        WINES.replace("4\n", "4,\n"),
        WINES.replace(",", ";").replace(".", ","),
        WINES.replace(",", "\t").replace(".", ","),
        WINES.replace("0.5", '"0,5"').replace("1.5", '"1,5"'),
        "\n".join(",".join(line.split(",")[::-1]) for line in HEADED_WINES.splitlines()),
        "\n".join(
            f"{x},{line}" for x, line in zip(("Id", 7, 8), HEADED_WINES.splitlines(), strict=True)
        ),
        HEADED_WINES.upper().replace(" ", "_").replace("\n", ",white\n"),
    ],
    ids=[
        *("plain", "marked", "wide", "compressed", "headed", "titled", "padded title"),
        *("declared", "declared and titled", "empty column", "one empty cell"),
        *("decimal commas", "and tabs", "quoted commas", "reversed", "numbered", "renamed"),
    ],
)
def test_wine_reads_the_same_however_it_was_saved(datasets, put, content):
    put(WINE, content)
    wines = datasets.wine_quality()
    assert wines.features[:, [0, 10]].tolist() == [[1, 0.5], [2, 1.5]]
    assert wines.labels.tolist() == [6, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WINES.replace(",", ";").replace(".", ",", 1), "row 1 has '0,5'"),
        (WINES.replace(",", ";").replace("0.5", "1,234").replace("1.5", "2"), "row 1 has '1,234'"),
        (WINES.replace("\n", ",1\n"), "13 columns"),
        (HEADED_WINES.replace("density,pH", "pH,mass"), "headed 'density'"),
        (HEADED_WINES.replace("\n", ",pH\n"), "one column headed 'pH'"),
        ("#DIV/0!" + WINES[1:], "row 1 has '#DIV/0!'"),
        (WINES[:-4], "row 2 has ''"),
        (f"7.5\n{WINES}", "row 1 has ''"),
        (f"sep=,\nWines\n\n{WINES[:-4]}", "row 5 has ''"),
        (WINES.replace(",6\n", ",6.5\n"), "not a score"),
    ],
)
def test_wine_does_not_guess(datasets, put, content, message):
    put(WINE, content)
    with pytest.raises(ValueError, match=message):
        datasets.wine_quality()


@pytest.mark.parametrize(("benign", "malignant"), [(2, 4), (-1, 1)])
def test_tumour_labels_become_signs(datasets, put, benign, malignant):
    put(CANCER, f"{malignant} 2:0.5\n{benign} 3:-1\n")
    tumours = datasets.breast_cancer()
    assert tumours.labels.tolist() == [1, -1]
    assert tumours.features[:, :3].tolist() == [[0, 0.5, 0], [0, 0, -1]]


def test_indicator_tables_take_the_larger_label_as_positive(datasets, put):
    with pytest.raises(FileNotFoundError, match="a9a has no stand-in"):
        datasets.a9a()
    put("libsvm/a9a", "-1 1:1\n+1 123:1\n")
    put("libsvm/mushrooms", "2 1:1\n1 112:1\n")
    census, mushrooms = datasets.a9a(), datasets.mushrooms()
    assert (census.labels.tolist(), mushrooms.labels.tolist()) == ([0, 1], [1, -1])
    np.testing.assert_array_equal(census.features, np.eye(123)[[0, -1]])


def test_text_rows_have_unit_norm_and_none_is_empty(datasets, put):
    put("libsvm/reuters", "1 1:3 2:4\n-1 5:2\n")
    put("libsvm/reuters.t", "1\n-1 9947:7\n")
    news = datasets.text("reuters")
    np.testing.assert_allclose(news.features[:, :2].toarray(), [[0.6, 0.8], [0, 0]])
    assert news.test_labels.tolist() == [-1]
    assert news.test_features[0, -1] == 1


def test_adults_test_file_has_a_junk_line_and_dotted_labels(datasets, put):
    put("uci/adult.data", PEOPLE)
    put("uci/adult.test", "|1x3 Cross validator\n" + PEOPLE.replace("K\n", "K.\n"))
    census = datasets.adult()
    assert census.test_labels.tolist() == census.labels.tolist() == [0, 1]
    assert (census.group_names, census.test_group.tolist()) == (["Others"], [0, 0])
    put("uci/adult.data", PEOPLE * 100)
    census = datasets.adult()
    assert (census.group_names, census.test_group.tolist()) == (["Black Male", "Others"], [1, 0])
    np.testing.assert_allclose(census.features[:2], census.test_features)
    assert census.features[:2, 0].tolist() == [-1, 1]


def test_demand_is_found_by_its_heading(datasets, put):
    put(DEMAND, "RRP,TOTALDEMAND\n58,6598.5\n-3,7000\n")
    assert datasets.electricity_demand().values.tolist() == [6598.5, 7000]
    put(DEMAND, "sep=;\nApril 2024\nRRP;TOTALDEMAND\n58;6598.5;\n-3;7000;\n")
    assert datasets.electricity_demand().values.tolist() == [6598.5, 7000]
    put(DEMAND, "RRP;TOTALDEMAND\n58,1;6.598,5\n-3,2;7000,0\n")
    assert datasets.electricity_demand().values.tolist() == [6598.5, 7000]
    put(DEMAND, "RRP,TOTALDEMAND\n58,6598.5\n-3,7000\n,13598.5\n")
    with pytest.raises(ValueError, match="a total"):
        datasets.electricity_demand()


def test_prices_are_not_taken_for_relatives(datasets, put):
    scipy.io.savemat(put("portfolio/tse.mat", ""), {"data": np.cumprod(np.full((9, 2), 1.05), 0)})
    with pytest.raises(ValueError, match="day before"):
        datasets.portfolio("tse")


def test_a_download_comes_after_the_folder_and_before_the_stand_in(datasets, put, serve):
    serve(lambda name: (np.eye(2, 10), np.array([4.0, 2.0])))
    assert datasets.breast_cancer().labels.tolist() == [1, -1]
    put(CANCER, "2 1:1\n4 1:1\n")
    assert datasets.breast_cancer().labels.tolist() == [-1, 1]


def test_downloaded_text_is_split_without_overlap(datasets, put, serve):
    serve(lambda name: (scipy.sparse.eye(3000, format="csc"), np.arange(3000) % 2))
    news = datasets.text("rcv1")
    assert (news.features.shape[0], news.test_features.shape[0]) == (1000, 500)
    assert (news.features @ news.test_features.T).nnz == 0
    np.testing.assert_array_equal(news.labels, news.features.indices % 2 * 2 - 1)


def test_openml_tables_are_read(datasets, beside_notebooks, put, serve):
    people = beside_notebooks("stand_ins").census(30)
    frames = {
        "adult": people.rename(columns={"income": "class"}),
        "wine-quality-white": pd.DataFrame(np.eye(2, 11)).assign(Class=pd.Categorical(["4", "2"])),
    }
    serve(lambda name, **options: types.SimpleNamespace(frame=frames[name]))
    assert datasets.wine_quality().labels.tolist() == [4, 2]
    np.testing.assert_array_equal(datasets.adult().test_labels, people["income"][20:] == ">50K")


def test_a_failed_download_falls_through_and_offline_tries_none(
    datasets, put, serve, capsys, monkeypatch
):
    calls = []

    def refuse(name):
        calls.append(name)
        raise ConnectionError

    serve(refuse)
    assert is_stand_in(datasets.breast_cancer())
    assert "Could not download breast-cancer" in capsys.readouterr().out
    monkeypatch.setenv("CONSTRAX_OFFLINE", "1")
    assert is_stand_in(datasets.breast_cancer())
    assert calls == ["breast-cancer_scale"]
