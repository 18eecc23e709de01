"""Stock Synthesis, Coulter and DATRAS files, written here after the layouts of real ones."""

import io

import numpy as np
import pandas as pd
import pytest

import spmjax as spm


def read(text, **keywords):
    return spm.read_histograms(io.StringIO(text), **keywords)


STOCK_SYNTHESIS = """#C a data file for Stock Synthesis
2010 #_StartYr
2012 #_EndYr
2 #_Nseas
 6 6 #_months/season
2 #_Nfleets
2010 1 1 350 0.01
-9999 0 0 0 0
3 # bins
 20 25 35
{count}#_year month fleet sex part Nsamp datavector(female-male)
 2010 {month} 1 3 0 50  1 2 3  10 20 30
 2011 {month} 1 0 0 50  4 5 6  9 9 9 # The second half is not used.
 2012 {month} 1 2 0 50  9 9 9  7 8 9
 2011 {month} 2 1 0 50  1 1 1  0 0 0
 2012 {month} 2 1 0 50  2 2 2  0 0 0
 -2013 {month} 1 1 0 50  5 5 5  0 0 0
{end}2 #_N_age_bins
 1 2
 2010 7 1 3 0 1 -1 -1 9 9 9 9 9
"""


@pytest.mark.parametrize(
    "version",
    [
        {"count": "", "month": 10, "end": "-9999" + " 0" * 11 + "\n"},
        {"count": "6\n", "month": 2, "end": ""},
    ],
)
def test_a_stock_synthesis_data_file(version):
    text = STOCK_SYNTHESIS.format(**version)
    with pytest.raises(ValueError, match="where={'fleet': '1'}"):
        read(text)
    data = read(text, where={"fleet": 1}, time_unit="day")
    assert data.edges.tolist() == [20, 25, 35, np.inf]
    assert data.counts.tolist() == [[11, 22, 33], [4, 5, 6], [7, 8, 9]]
    assert data.times.tolist() == [0, 365, 731] and data.labels[0] == "2010-10-01"
    assert "whose year or fleet is negative" in repr(data)
    assert read(text, where={"fleet": 1, "sex": 2}).counts.tolist() == [[10, 20, 30], [7, 8, 9]]
    with pytest.raises(ValueError, match="has 11 numbers, and needs 12"):
        read(text.replace("7 8 9", "7 8"))
    with pytest.raises(ValueError, match="no length compositions"):
        read(text.replace("3 # bins", "0\n0"))


@pytest.mark.parametrize("bins", ["f20,f22,m20,m22", "20,22,20,22"])
def test_a_table_in_the_layout_of_stock_synthesis(bins):
    rows = "2010,6,1,3,0,9,1,2,3,4\n2011,6,1,2,0,8,0,0,5,6"
    data = read(f"#_yr,month,fleet,sex,part,Nsamp,{bins}\n{rows}")
    assert (data.edges.tolist(), data.counts.tolist()) == ([20, 22, 24], [[4, 6], [5, 6]])
    assert np.diff(data.times) == pytest.approx(1, abs=0.001)


COULTER = "[common]\nnBins= 3\n[#Bindiam]\n 0\n 2.181\n 2.748\n 3.145\n[Binunits]\nUnits=1, 0\n"


@pytest.mark.parametrize(("last", "open_class"), [("", []), (" 0\n", []), (" 2\n", [2])])
def test_a_coulter_file(last, open_class):
    data = read(f"{COULTER}[#Binheight]\n 5\n 0\n 1200\n{last}[#Pulses5hex]\n5D1,5A2\n[end]")
    assert data.edges.tolist() == [0, 2.181, 2.748, 3.145] + [np.inf] * len(open_class)
    assert (data.counts.tolist(), data.unit) == ([[5, 0, 1200, *open_class]], "µm")


@pytest.mark.parametrize("heights", ["[#Binheight]\n 5\n[end]", "[#Binheight]\n 5\n 0\n 12", ""])
def test_a_coulter_file_that_is_cut_short_is_refused(heights):
    with pytest.raises(ValueError, match="This Coulter file has"):
        read(COULTER + heights)


DATRAS = """RecordType,Quarter,Ship,HaulNo,Year,Month,Day,HaulDur,HaulVal,DataType
HH,1,A,1,2015,2,3,30,V,R
HH,1,A,2,2015,2,4,30,V,C
HH,3,A,1,2015,8,9,30,V,R
HH,3,A,2,2015,8,9,30,I,R
RecordType,Quarter,Ship,HaulNo,Year,SpecCode,SubFactor,LngtCode,LngtClass,HLNoAtLngt
HL,1,A,1,2015,7,3,1,20,1
HL,1,A,1,2015,7,1,1,22,2
HL,1,A,2,2015,7,1,0,205,8
HL,1,A,2,2015,9,1,1,80,5
HL,3,A,1,2015,7,1,.,219,6
HL,3,A,2,2015,7,1,1,21,50
RecordType,Quarter,Ship,HaulNo,Year,SpecCode,LngtCode,LngtClass,CANoAtLngt
CA,1,A,1,2015,7,1,20,1
"""


def test_a_datras_exchange_file():
    with pytest.raises(ValueError, match="2 species .* where={'SpecCode': '7'}"):
        read(DATRAS)
    cod = {"where": {"SpecCode": 7}, "time_unit": "day"}
    data = read(DATRAS, **cod)
    assert (data.edges.tolist(), data.unit) == ([200, 210, 220, 230], "mm")
    assert (data.counts.tolist(), data.times.tolist()) == ([[7, 0, 2], [0, 6, 0]], [0, 181])
    assert "1 of 5 records" in repr(data) and "'CA'" in repr(data)
    assert read(DATRAS, **cod, count_column="HLNoAtLngt").counts.tolist() == [[9, 0, 2], [0, 6, 0]]
    hauls = read(DATRAS, **cod, clusters="haul", sample_column=["Year", "Month", "Day"])
    assert (hauls.counts.sum(1).tolist(), hauls.times.tolist()) == ([5, 4, 6], [0, 1, 187])
    assert read(DATRAS, where={"SpecCode": 9}).edges.tolist() == [80, 81]


def test_datras_lengths_in_a_frame_are_put_in_one_unit():
    frame = pd.read_csv(io.StringIO(DATRAS), skiprows=5, nrows=3)
    data = spm.read_histograms(frame)
    assert (data.edges.tolist(), data.counts.tolist()) == ([200, 210, 220, 230], [[11, 0, 2]])
    with pytest.raises(ValueError, match="both mm and cm"):
        spm.read_histograms(frame, size_column="LngtClass")
