"""Users' files: every way of saving one gives the right values, or a message with the cause."""

import bz2
import gzip
import io
import lzma
import pickle
import subprocess
import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.datasets import load_diabetes

import crjax
from crjax.cli.data import show
from crjax.files import builtin, limits
from crjax.files.prepare import find_classes

CLEAN = "size,colour,kind\n1.5,red,café\n2.25,blue,tea\n-30,red,tea\n"
BODY = CLEAN.partition("\n")[2]
FEATURES, LABELS = [[1.5, 0, 1], [2.25, 1, 0], [-30, 0, 1]], ["café", "tea", "tea"]
LIBSVM = "# a comment\n+1 1:0.5 3:2\n\n-1 2:-1 # another\n-1\n"


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return crjax.load_data(tmp_path / "file", **options)

    return load


TWINS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", "  ", ", ")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n \n", ",\n")},
    "utf-16 crlf": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "decimal comma, no header": BODY.replace(",", ";").replace(".", ","),
    "no header": BODY,
    "title": "Our drinks\n\n" + CLEAN,
    "padded title": "Our drinks,,\n,,\n" + CLEAN + ",,\n",
    "title, no header": "Our drinks\n" + BODY,
    "sep line": "sep=,\n" + CLEAN,
    "comments": "#by me\n## today\n" + CLEAN,
    "savetxt header": "# " + CLEAN,
    "separate accent": CLEAN.replace("é", "e\u0301"),
    "pandas index": ",size,colour,kind\n0,1.5,red,café\n1,2.25,blue,tea\n2,-30,red,tea",
    "pandas without names": ",0,1,2\n0,1.5,red,café\n1,2.25,blue,tea\n2,-30,red,tea",
    "R row names": "size colour kind\n1 1.5 red café\n2 2.25 blue tea\n3 -30 red tea",
    "label first": "Label,size,colour\ncafé,1.5,red\ntea,2.25,blue\ntea,-30,red",
    "target in the middle": "size,target,colour\n1.5,café,red\n2.25,tea,blue\n-30,tea,red",
    "identifier": "Id,size,colour,kind\n1,1.5,red,café\n2,2.25,blue,tea\n5,-30,red,tea",
    "no-break space": CLEAN.replace("red", "very red", 1).replace(",red", ",very\xa0red"),
    "space after quotes": '"size" ,colour,kind\n1.5,"red" ,café\n2.25,blue,tea\n-30,red,tea',
}


@pytest.mark.parametrize("name", TWINS)
def test_a_file_reads_as_its_clean_twin(name, load):
    table = load(TWINS[name])
    assert (table.features.tolist(), table.labels.tolist()) == (FEATURES, LABELS)


@pytest.mark.parametrize("label", ["colour", " COLOUR ", 1, "1", -2])
def test_the_label_is_a_name_or_an_index(label, load):
    table = load(CLEAN, label=label)
    assert table.labels.tolist() == ["red", "blue", "red"]
    assert table.feature_names == ["size", "kind=café", "kind=tea"]
    assert "label: column 'colour'" in table.notes


@pytest.mark.parametrize(
    ("content", "options", "features", "labels"),
    [
        (CLEAN.encode("cp1252"), {"encoding": "cp1252"}, FEATURES, LABELS),
        (CLEAN.encode("cp1252"), {}, FEATURES, LABELS),
        (CLEAN.replace(",", ":"), {"separator": ":"}, FEATURES, LABELS),
        ('a§y\n1§"u§v"\n2§w\n', {"separator": "§", "header": True}, [[1], [2]], ["u§v", "w"]),
        ("a,y\n1,да\n2,нет\n".encode("cp1251"), {"encoding": "cp1251"}, [[1], [2]], ["да", "нет"]),
        (CLEAN.encode("utf-16"), {"encoding": "cp1252"}, FEATURES, LABELS),
        (CLEAN, {"ignore": "colour"}, [[1.5], [2.25], [-30]], LABELS),
        ("a,y\n1,0\n?,1\n3,1\n8,\n", {"missing": "drop"}, [[1], [3]], [0, 1]),
        ("a,y\n1,0\nNA,1\n3,1\n", {"missing": "fill"}, [[1], [2], [3]], [0, 1, 1]),
        ("a,y\nu,0\n,1\nv,1\nv,?", {"missing": "fill"}, [[1, 0], [0, 0], [0, 1]], [0, 1, 1]),
        ("a;y\n1.200;2\n3;4\n", {"decimal": ","}, [[1200], [3]], [2, 4]),
        ('a,y\n"1,200",2\n3,4\n', {"decimal": "."}, [[1200], [3]], [2, 4]),
        ('a,y\n"1,250.75",2\n3,4\n', {}, [[1250.75], [3]], [2, 4]),
        ("a;y\n1.250,75;2\n1.200;4\n", {}, [[1250.75], [1200]], [2, 4]),
        ("a;y\n1 250,75;2\n-1\u202f200;4\n", {}, [[1250.75], [-1200]], [2, 4]),
        ("a;y\n1'250.75;2\n3;4\n", {}, [[1250.75], [3]], [2, 4]),
        ('a,y\n"1,200",2\n2.5,4\n', {}, [[1200], [2.5]], [2, 4]),
        ('a,y\n"1,200",2\n"1,200,000",4\n', {}, [[1200], [1200000]], [2, 4]),
        ("a;y\n1.250,75;2.5\n1,200;4.5\n", {}, [[1250.75], [1.2]], [2.5, 4.5]),
        ("a,y\n2,0\n5more,1\n", {"categorical": ["a"]}, [[1, 0], [0, 1]], [0, 1]),
        ("2020,y\n5,0\n6,1\n", {"header": True}, [[5], [6]], [0, 1]),
        ("label,a,b\n0,5,7\n1,6,8\n", {"label": -1}, [[0, 5], [1, 6]], [7, 8]),
        (",a,y\n1,5,0\n2,6,1\n2.5,7,1\n", {}, [[1, 5], [2, 6], [2.5, 7]], [0, 1, 1]),
        ("x,y,kind\n0,5,7\n1,6,8\n", {}, [[0, 5], [1, 6]], [7, 8]),
        ("id,a,y\n3,5,0\n4,6,1\n", {"categorical": "id"}, [[1, 0, 5], [0, 1, 6]], [0, 1]),
        ("a\ty\n1.250\t0\n2.375\t1\n", {}, [[1.25], [2.375]], [0, 1]),
        ("a\ty\n850\t0\n1.250\t1\n", {"decimal": ","}, [[850], [1250]], [0, 1]),
        ("red,,\nred,1,0\nblue,2,1\n", {"missing": "drop"}, [[0, 1, 1], [1, 0, 2]], [0, 1]),
        ("a,y\n1,2\n2,3\n3,5\n", {}, [[1], [2], [3]], [2, 3, 5]),
        (LIBSVM, {}, [[0.5, 0, 2], [0, -1, 0], [0, 0, 0]], [1, -1, -1]),
        ("1 0:5\r0 1:7\r".encode("utf-16"), {}, [[5, 0], [0, 7]], [1, 0]),
        ("1 1:nan\n0 1:7\n", {"missing": "drop"}, [[7]], [0]),
    ],
)
def test_options_and_libsvm(content, options, features, labels, load):
    table = load(content, **options)
    assert (table.features.tolist(), table.labels.tolist()) == (features, labels)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,y\n", "no rows"),
        ("a,y\n\n1,0\n?,1\n", "line 4, column 'a' is missing.*missing=drop"),
        ("a,y\n1,0\n2,1\n#DIV/0!,1\n", "line 4, column 'a': '#DIV/0!'"),
        ("a,y\n1,0\n1_2,1\n3,1\n", "line 3.*'1_2'"),
        ("a,y\n1,0\ninf,1\n", "line 3.*infinite"),
        ("a,y\n5%,0\n6%,1\n", "line 2.*not a plain number"),
        ("a,y\n2024-01-02,0\n2024-01-03,1\n", "line 2.*data.ignore"),
        ("a;y\n1,200;0\n3,400;1\n", "line 2.*data.decimal"),
        ("a;y\n1.200;0\n3.400;1\n", "line 2.*data.decimal"),
        ('a,y\n5,0\n"1,200",0\n"3,400",1\n"5,600",1\n', "line 3.*data.decimal"),
        ('a,y\n"1,200",0.5\n3,1.5\n', "line 2.*data.decimal"),
        ("a;b;y\n1.250,75;1.200;0\n2,5;3;1\n", "line 2, column 'b'.*data.decimal"),
        ("a;y\n1,250.75;0\n1.250,75;1\n", "line 3.*data.decimal"),
        ("a,y\n1,café\n2,café\n".encode() + b"3,tea\xa0\n", "line 4: byte 0xa0"),
        (b"a,y\n1,caf\xe9\n" + "2,tea\n3,café\n".encode(), "line 2: byte 0xe9"),
        ("a,y\n1,tea\n2,café".encode() + b"\xa0\n", "line 3: byte 0xa0"),
        ("длина,вид\n1,кошка\n2,собака\n".encode("cp1251"), "line 1: byte 0xe4.*data.encoding"),
        ('a,y\n"3"4,v\n', "line 2.*quotes"),
        ("a,y,\n" + "1,0,\n" * 300 + "1,0,5\n", "line 302 has more than the table's 2 cells"),
        ("1 1:1\n0 1:inf\n", "row 1 .* infinite"),
        ("#DIV/0!,2,0\n1,3,1\n4,5,0\n", "line 1.*#DIV/0!"),
        ("a,y\n1,red\n2,Red\n", "line 3.*nearly 'red'"),
        ("a,b,y\n1,2,0\n3,1\n4,5,1\n", "line 3.*2 cells"),
        ("1,2\n1,2,0\n4,5,1\n", "line 1 has 2 cells"),
        ("a,y\n1,0\n1,5,1\n2,1\n", "line 3.*3 cells"),
        ('a,y\n1,u\n2,"v\n3,u\n', "line 3.*quotes"),
        ('a,y\n1,u\n2,"v\n3,u\n4,"v\n5,u\n', "line 3.*quotes"),
        ("2020,y\n5,0\n6,1\n", "data.header"),
        ("2019,2020,2021\n.5,.25,.1\n.75,.3,.2\n", "line 1.*data.header"),
        ("a\ty\n850\t0\n990\t1\n1.250\t0\n", "line 4.*data.decimal"),
        ("item,n,y\ntea,40,300\ncoffee,50,420\nTotal,90,720\n", "line 4 .* totals"),
        ("item,n,y\nthé,10,100\neau,30,200\ncafé,50,420\nSomme,90,720\n", "line 5 .* totals"),
        ("red,,\nblue,1,0\ngreen,2,1\n", "line 1 .*'red'.* title"),
        ("red,,\nred,1,0\nblue,2,1\n", "line 1, column . .* is missing"),
        ("label,target,a\n0,1,2\n1,0,3\n", "either may be the label"),
        ("PassengerId,a,y\n" + "".join(f"{3 * i},1,0\n" for i in range(10)), r"ignore=\[0\]"),
        ("0,1,2\n5,.5,0\n6,.7,1\n", "data.header"),
        ("a,y\n" + "".join(f"id{i},1\n" for i in range(30)), "identifier"),
        (CLEAN.encode("cp1252").replace(b"\n", b"\n\x81", 1), "line 2.*data.encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "Cannot read"),
        (pickle.dumps([1]), "pickle"),
        ("1 1:1\n1,2 1:3\n", "line 2 has several labels"),
        ("1 1:1\n0 1:2\n1 2:1 1:3\n", "line 3.*rising"),
        ("1 1:1\n0 99999999999:1\n", "line 2.*too large"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(content, message, load):
    with pytest.raises(crjax.InputError, match=message):
        load(content)


def test_a_mark_holds_from_one_block_to_the_next(load, monkeypatch):
    monkeypatch.setattr("crjax.files.tabular.csv_reader._BLOCK_CELLS", 1)
    start = "a\ty\n" + "{}\t0\n" * 300
    assert load(start.format(*["2.5"] * 300) + "1,200\t1").features[-1] == 1200
    with pytest.raises(crjax.InputError, match=r"line 302.*data\.decimal"):
        load(start.format(*["1.200"] * 300) + "1.250,75\t1")
    # The second column changes its mark, after which 1.000 must not be read as 1.
    rows = "a\ty\n0.5\t7\n0.5\t1.250,75\n" + "0.5\t1.000\n" * 300
    with pytest.raises(crjax.InputError, match=r"column 'y' has another decimal mark"):
        load(rows)
    assert load(start.format(*["7"] * 300) + "1.250,75\t1", decimal=",").features[-1] == 1250.75


def test_blocks_join_up(load, monkeypatch):
    monkeypatch.setattr("crjax.files.tabular.csv_reader._BLOCK_CELLS", 1)
    rows = "".join(f"{i},{'vu'[i // 250]},{i % 2}\n" for i in range(300))
    assert load(rows).features.tolist() == [[i, i >= 250, i < 250] for i in range(300)]
    with pytest.raises(crjax.InputError, match=r"line 301.*'oops'"):
        load(rows + "oops,u,1\n")
    table = load("".join(f"{i} {i + 1}:1\n" for i in range(30)))
    np.testing.assert_array_equal(table.features, np.eye(30))


def test_many_whole_numbers_are_classes_only_if_they_are_numbered_like_classes():
    assert len(find_classes([np.arange(500) % 100], classify=None)) == 100
    assert find_classes([np.arange(500) * 3], classify=None) is None
    with pytest.raises(crjax.InputError, match=r"214 whole numbers .* data\.classes=0"):
        find_classes([load_diabetes().target], classify=None)


def test_a_folder_with_one_array_gives_its_rows_alone(tmp_path):
    np.save(tmp_path / "x.npy", np.arange(3))
    assert np.concatenate(crjax.Source(tmp_path).read(np.arange(3))).tolist() == [0, 1, 2]


def test_a_compressed_archive(load):
    np.savez(archive := io.BytesIO(), x=[[1, 2]], y=[3])
    assert load(lzma.compress(archive.getvalue())).features.tolist() == [[1, 2]]


def test_sizes_are_refused_before_memory_is_spent(load, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10**6))
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as zipped:
        for name in "x.npy", "y.npy":
            with zipped.open(name, "w") as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
                np.lib.format.write_array_header_1_0(member, header)
    ids = "a,y\n" + "".join(f"id{i},1\n" for i in range(1000))
    for attempt in (
        lambda: load("1 2000000000:1\n"),
        lambda: load(archive.getvalue()),
        lambda: load("1,2\n" * 100_000),
        lambda: load(ids, categorical="a"),
        lambda: builtin.synthetic(10**9, 10**9, 0, np.float32),
    ):
        with pytest.raises(crjax.InputError, match="free memory"):
            attempt()


def test_a_decompression_bomb(load, monkeypatch):
    monkeypatch.setattr(limits, "_ALWAYS_UNPACKED", 1000)
    with pytest.raises(crjax.InputError, match="500 times"):
        load(bz2.compress(b"1,2\n" * 100_000))


def test_the_command_prints_names_as_plain_text(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("y;[red]a\x1b[2J\n\x1b[1mu;1,5\nv;2\nv;?\n")
    show(str(tmp_path / "a.csv"), "y", ["missing=drop", "data.decimal=,"])
    printed = capsys.readouterr().out
    assert "\x1b" not in printed
    assert r"[red]a\x1b[2J" in printed and "v (1)" in printed and "from 1.5 to 2" in printed


def test_the_command_starts_without_heavy_imports():
    code = "import sys, crjax.cli.data; assert not {'jax', 'sklearn'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
