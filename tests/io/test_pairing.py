import pytest

from hmt_dask import InputError
from hmt_dask.io.pairing import Roster, pair, select


def roster(given):
    return (
        Roster("x", given, None)
        if isinstance(given, int)
        else Roster("x", len(given.split()), given.split())
    )


@pytest.mark.parametrize(
    ("ours", "theirs", "wanted"),
    [
        ("a b c", "c a", {0: 1, 2: 0}),
        ("raw_006 raw_007 raw_010", "labels_7 labels_10", {1: 0, 2: 1}),
        ("raw_6 raw_7", "raw_7_gt", {1: 0}),
        ("a b", "x y", {0: 0, 1: 1}),
        (3, "t1 t2 t3", {0: 0, 1: 1, 2: 2}),
        (9, "t2 t7", {2: 0, 7: 1}),
        (2, 2, {0: 0, 1: 1}),
        ("sec002 sec005", "sec005_v2", {1: 0}),
        ("sec005_v2", "sec002 sec005", {0: 1}),
        ("raw2 raw5", "lab5_v2", {1: 0}),
        ("raw1 raw5", "lab5_(1)", {1: 0}),
        (9, "z005_run2", {5: 0}),
        ("a_img b_img c_img", "b_masks c_masks d_masks", {1: 0, 2: 1}),
        ("cat dog", "dog_gt", {1: 0}),
        ("s1_t2 s2_t1", "S2-T1-mask", {1: 0}),
        ("r0 r1 r2 r3", "t2 t3 t4 t5", {2: 0, 3: 1}),
        ("r100 r101", "t0 t1", {0: 0, 1: 1}),
    ],
)
def test_pairing(ours, theirs, wanted):
    assert pair(roster(ours), range(roster(ours).size), roster(theirs)) == wanted


def test_a_source_may_hold_just_the_chosen_slices():
    assert pair(roster(30), range(20, 22), roster(2)) == {20: 0, 21: 1}


@pytest.mark.parametrize(
    ("ours", "theirs"), [("a b c", "x y"), (5, 4), (4, "t3 t4"), ("r0 r1 r2", "t1 t2 t3")]
)
def test_what_cannot_be_paired_for_sure_is_an_error(ours, theirs):
    with pytest.raises(InputError, match=r"cannot be paired|off by one"):
        pair(roster(ours), range(roster(ours).size), roster(theirs))


@pytest.mark.parametrize("ours", [8, " ".join(f"raw{z}" for z in range(8))])
def test_files_numbered_afresh_go_with_the_chosen_slices(ours, capsys):
    assert pair(roster(ours), range(2, 6), roster("l0 l1 l2 l3")) == {2: 0, 3: 1, 4: 2, 5: 3}
    assert "Taking the positions" in capsys.readouterr().err


@pytest.mark.parametrize(("ours", "theirs"), [("s0 s2 s4 s6", "l0 l1 l2 l3"), ("s4 s5", "s8 s9")])
def test_where_names_and_positions_disagree_both_readings_are_shown(ours, theirs):
    with pytest.raises(InputError, match=r"By number: .*\. By position: s\d with"):
        pair(roster(ours), range(roster(ours).size), roster(theirs))


@pytest.mark.parametrize(
    ("text", "wanted"), [("2:4", [2, 3]), (" -2 : ", [4, 5]), ("::3", [0, 3]), ("5:99", [5])]
)
def test_slices_are_python_ranges(text, wanted):
    assert list(select(text, roster(6))) == wanted


@pytest.mark.parametrize("text", ["3", "a:b", "9:12", "4:2", "::0", "::-1", "1:2:3:4", "1-3"])
def test_bad_slices(text):
    with pytest.raises(InputError, match="slices="):
        select(text, roster(6))
