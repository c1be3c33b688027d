"""Every weight reaches its own file, or the table is refused."""

from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tuckerlab.io.weights import read_weights

MONTHS, NUMBERS, RUNS = "jan feb mar", "101 102 103", "t1 t2 t3"
WEIGHTS = [10.5, 20, 30]
SERIES = pd.Series(WEIGHTS, MONTHS.split())
FRAME = pd.DataFrame({"file": [f"{month}.npz" for month in MONTHS.split()], "x": WEIGHTS})


@pytest.fixture
def read(tmp_path):
    def weights_of(stems, text):
        (tmp_path / "w.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        files = [Path(f"{stem}.npz") for stem in stems.split()]
        return read_weights(str(tmp_path / "w.csv"), files)[0]

    return weights_of


@pytest.mark.parametrize(
    ("stems", "text"),
    [
        (NUMBERS, "file,weight\n103,30\n101,10.5\n102,20\n"),
        (NUMBERS, "run,weight\n103,30\n101,10.5\n102,20\n"),
        ("007 008 0.50", "name,x\n0.5,30\n7,10.5\n8,20\n"),
        (MONTHS, "file,weight\nMar,30\nJan,10.5\nFEB,20\n"),
        (MONTHS, "file,weight\nC:\\runs\\mar.h5,30\njan.h5,10.5\nfeb.h5,20\n"),
        (MONTHS, SERIES[::-1].to_csv()),
        (MONTHS, pd.Series(WEIGHTS).to_csv()),
        ("1 2 3", pd.Series(WEIGHTS, name="value").to_csv()),
        (MONTHS, FRAME[::-1].to_csv()),
        (MONTHS, SERIES[::-1].to_frame().T.to_csv()),
        (MONTHS, pd.DataFrame([WEIGHTS]).to_csv()),
        (MONTHS, '"","x"\n"1",10.5\n"2",20\n"3",30\n'),
        (MONTHS, '"";"x"\n"mar";30\n"jan";10,5\n"feb";20\n'),
        (MONTHS, '"x"\n"1" 10.5\n"2" 20\n"3" 30\n'),
        (MONTHS, '"x"\n"mar" 30\n"jan" 10.5\n"feb" 20\n'),
        (MONTHS, '"file" "w"\n"1" "mar.npz" 30\n"2" "jan.npz" 10.5\n"3" "feb.npz" 20\n'),
        (MONTHS, SERIES[::-1].rename_axis("month").to_csv()),
        (MONTHS, "mar 30\njan 10.5\nfeb 20\n"),
        (MONTHS, "profile,weight,weight_error\n5,10.5,0.7\n6,20,0.1\n7,30,0.4\n"),
        ("0 1 2", ",file,weight\n1,2.npz,30\n2,0.npz,10.5\n0,1.npz,20\n"),
        ("a/u b/u c/u", "file,weight\nc/u.npz,30\na/u.npz,10.5\nb/u.npz,20\n"),
        ("t0.5 t1.0 t1.5", "time,weight\n0.5,10.5\n1,20\n1.5,30\n"),
        (MONTHS, "# mar jan feb\n30 10.5 20\n"),
        (RUNS, "w1,w2,w3\n10.5,20,30\n"),
        (MONTHS, "weight,remark\n10.5,mild\n20,cold\n30,cold\n"),
        (MONTHS, 'file,weight,note\nfeb,20,"one,\n# two"\njan,10.5\nmar,30,\n'),
        (MONTHS, "file,weight,note\nfeb,20,Größe\njan,10.5,\nmar,30,\n".encode("cp1252")),
        (MONTHS, "\ufeffWeight ; File\r\n\r\n20;feb\r\n;\r\n10,5;jan\r\n30;mar"),
        (MONTHS, "weight\n10,5\n20\n30\n"),
        (MONTHS, "# time weight\n0.1 10.5\n0.2 20\n0.3 30\n"),
        (MONTHS, "sep=;\nweight;file\n30;mar\n10.5;jan\n20;feb\n"),
        (MONTHS, "1.0e+00 10.5\n2.0e+00 20\n3.0e+00 30\n"),
        (MONTHS, '"my\nnote",weight,2nd\na,10.5,\nb,20,\nc,30,\n'),
        (MONTHS, "#WEIGHTS\n\t# 3 x 1\n10.5 # 1st\n20 #\n30 % last\n"),
        ("3 1 2", "run,weight\n1,20\n2,30\n3,10.5\n"),
        (MONTHS, "30,mar\n10.5,jan\n20,feb\n"),
        (MONTHS, pd.Series(WEIGHTS).to_csv(header=False)),
        (MONTHS, pd.Series(WEIGHTS).to_csv(sep="\t")),
        (MONTHS, pd.Series(WEIGHTS).to_csv(sep=";", decimal=",")),
    ],
)
def test_rows_are_matched_to_their_files(read, stems, text):
    assert read(stems, text) == WEIGHTS


def test_rs_write_puts_five_on_a_line(read):
    assert read("a b c d e f g", "1 2 3 4 5\n6 7\n") == [1, 2, 3, 4, 5, 6, 7]


@given(
    weights=st.lists(
        st.floats(-1e300, 1e300) | st.complex_numbers(max_magnitude=1e9), min_size=3, max_size=3
    ),
    order=st.permutations(range(3)),
    separator=st.sampled_from(",;\t |"),
    index=st.booleans(),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_table_from_pandas_is_read_exactly(
    tmp_path_factory, weights, order, separator, index, line_end
):
    path, files = tmp_path_factory.getbasetemp() / "any.csv", ["a b.npz", "c,d.mat", "é#.npy"]
    table = pd.DataFrame({"note": 'a "b"\nc', "weight": weights, "file": files}).iloc[order]
    table.to_csv(path, sep=separator, index=index, lineterminator=line_end)
    assert read_weights(str(path), list(map(Path, files))) == (weights, True)


@pytest.mark.parametrize(
    ("stems", "text", "message"),
    [
        (MONTHS, "file,weight\nMarch,3\nJanuary,1\nFebruary,2\n", "no row for jan.npz"),
        (MONTHS, "March,3\nJanuary,1\nFebruary,2\n", "no row for jan.npz"),
        (MONTHS, "month,weight\nmar,3\njan,1\nfbe,2\n", "no row for feb.npz"),
        (MONTHS, "file,weight\njan,1\nfeb,2\nmar,3\napr,4\n", "no file 'apr'"),
        (MONTHS, "a,b,weight\njan,feb,1\nfeb,jan,2\nmar,mar,3\n", "no sure match"),
        (MONTHS, pd.Series(WEIGHTS)[::-1].to_csv(), "another order"),
        (RUNS, "step,weight\n3,3\n1,1\n2,2\n", "another order"),
        (MONTHS, pd.Series(WEIGHTS).to_csv(index=False), "remove the 0"),
        ("t0.5 t1.0 t1.5", "time,weight\n1.5,3\n1,2\n0.5,1\n", "another order"),
        ("u_02-01 u_03-01", "date,weight\n03-01,3\n02-01,1\n", "another order"),
        (NUMBERS, "run,weight\n103,3\n101,1\n104,2\n", "no row for 102.npz"),
        ("u1_v2 u2_v2 u3_v2", "step,weight\n3,3\n1,1\n2,2\n", "another order"),
        ("r1/u r2/u r3/u", "run,weight\n3,3\n1,1\n2,2\n", "another order"),
        (MONTHS, pd.Series([None, 2.5, 3.5]).to_csv(), "line 2: expected 2 cells"),
        (MONTHS, pd.DataFrame([[2.5, 3.5]]).to_csv(), "2 weights for 3 files"),
        (MONTHS, "weight,imag\n1,0\n2,1\n3,0\n", "imaginary parts are not read"),
        (MONTHS, "file,weight\njan.npz,\nfeb.npz,2\nmar.npz,3\n", "line 2: expected a number"),
        (MONTHS, "1\n#N/A\n2\n3\n", "line 2: '#N/A'"),
        (MONTHS, "NA\n1\n2\n3\n", "line 1: 'NA'"),
        ("t10 t20", ",step,weight\n0,20,2\n1,10,1\n", "'step' suggests another order"),
        ("t10 t20", "weight,case\n2,run 20\n1,run 10\n", "'case' suggests another order"),
        ("a b", "weight,year\n0.5,2020\n", "1 weights for 2 files"),
        (MONTHS, "1.5x\n2\n3\n", "line 1: '1.5x'"),
        (MONTHS, "one\n2\n3\n", "'one' is a bad first one"),
        (MONTHS, "1\n(2)\n3\n", "line 2"),
        (MONTHS, "1\n1_0\n3\n", "line 2"),
        (MONTHS, "weight\n1,250\n2\n3\n", "line 2: '1,250' has a doubtful comma"),
        (MONTHS, "weight\n1.250\n2,5\n3\n", "line 3: '2,5' has a doubtful comma"),
        (MONTHS, "0,5\n1,5\n2,5\n", "may mark decimals"),
        ("a b", "file,share,year\na,75%,2020\nb,25%,2021\n", "head exactly one"),
        ("a b", "file,share,year\na,1,2020\nb,2,2021\n", "head exactly one"),
        ("a b", "share,year\n1,2020\n2,2021\n", "no row for a.npz"),
        ("a b", "file,value,weight_error\na,1,0.1\nb,2,0.1\n", "head exactly one"),
        ("a b", "weight,Weight\n1,3\n2,4\n", "head exactly one"),
        ("a b", "file weight year\na 1 2020\nb 2021\n", "line 3: expected 3 cells"),
        ("a b", 'weight,note\n1,"open\n2,x\n', "check the quotes"),
        (
            "a b",
            "Results\nfile,weight\na,1\nb,2\n",
            "line 2: .*title or note needs #.*'file,weight'",
        ),
        ("a b", "1\n2\n".encode("utf-16"), "save it .* in UTF-8"),
    ],
)
def test_what_is_in_doubt_is_refused(read, stems, text, message):
    with pytest.raises(ValueError, match=message):
        read(stems, text)


def test_a_comma_that_may_group_thousands_is_refused_in_a_list():
    with pytest.raises(ValueError, match="neither a list"):
        read_weights("1;1,000", [Path("a.npz"), Path("b.npz")])
