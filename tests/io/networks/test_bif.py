import gzip

import pytest

from beliefstream import NetworkError, load
from tests.support.networks import bits

BY_ROWS = """network unknown { }
variable age { type discrete [ 2 ] { <5, 12+ }; }
variable scan { type discrete [ 2 ] { Asy/Patch, >=7.5 }; }  // a comment
variable sick { type discrete [ 2 ] { yes, no }; property "a ; b"; }
probability ( age ) { table 0.25, 0.75; }
probability ( scan ) { table 0.5, 0.5; }
probability ( sick | scan, age ) {
  (Asy/Patch, <5) 0.1, 0.9;
  (>=7.5, <5) 0.3, 0.7; /* another
  comment */ (Asy/Patch, 12+) 0.2, 0.8;
  (>=7.5, 12+) 0.4, 0.6;
}
"""
NESTED = """network garage {
variable battery {
  type discrete [ 2 ] { good, flat };
}
probability ( battery ) {
  table 0.85, 0.15;
}
}
"""


def read(tmp_path, text, name="ward.bif"):
    (tmp_path / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    return load(tmp_path / name)


@pytest.mark.parametrize("name", ["ward.bif", "ward.bif.gz", "ward.txt"])
def test_rows_are_matched_by_name_and_an_unnamed_network_takes_its_files(tmp_path, name):
    network = read(tmp_path, BY_ROWS, name)
    assert (network.name, network["age"].states, network["sick"].parents) == ("ward", ("<5", "12+"), ("scan", "age"))
    assert network["sick"].mean[:, 0].tolist() == [0.1, 0.2, 0.3, 0.4]


@pytest.mark.parametrize(
    "table",
    [
        '( "sick" "scan" "age" ) { table 0.1 0.2 0.3 0.4 0.9 0.8 0.7 0.6 ; }',
        "(sick|scan,age) { default .4,.6; (Asy/Patch,<5) .1,.9; (Asy/Patch,12+) .2,.8; (>=7.5,<5) .3,.7; }",
    ],
)
def test_flat_tables_and_default_rows(tmp_path, table):
    assert bits(read(tmp_path, BY_ROWS[: BY_ROWS.index("( sick")] + table)) == bits(read(tmp_path, BY_ROWS))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.3, 0.7", "0.3, 0.6", "line 9: node 'sick', row given scan=>=7.5, age=<5: the probabilities sum to 0.9"),
        ("0.3, 0.7", "0.3", "line 9: node 'sick', .*1 numbers"),
        ("  (>=7.5, 12+) 0.4, 0.6;\n", "", "node 'sick': the row given scan=>=7.5, age=12\\+ is missing"),
        ("probability ( scan ) { table 0.5, 0.5; }", "", "node 'scan': the only row is missing"),
        ("( age )", "( aeg )", "line 5: unknown variable 'aeg'. Did you mean 'age'"),
        ("( scan )", "( age )", "second table"),
        ("[ 2 ] { yes", "[ 3 ] { yes", "line 4: .* 2 states follow"),
        ("0.4, 0.6;\n}", "0.4, 0.6", "found the end of the file"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, old, new, message):
    with pytest.raises(NetworkError, match=message):
        read(tmp_path, BY_ROWS.replace(old, new))


@pytest.mark.parametrize("name", ["nested.bif", "nested.txt"])
def test_the_network_block_may_hold_the_other_blocks(tmp_path, name):
    network = read(tmp_path, NESTED, name)
    assert (network.name, network["battery"].states) == ("garage", ("good", "flat"))
    assert network["battery"].mean.tolist() == [[0.85, 0.15]]


def test_blocks_may_stand_both_inside_the_network_block_and_after_it(tmp_path):
    opened = BY_ROWS.replace("unknown { }", 'unknown { property "a } b";')
    mixed = opened.replace("probability ( scan )", "property c; } probability ( scan )")
    assert bits(read(tmp_path, mixed)) == bits(read(tmp_path, BY_ROWS))


def test_a_network_block_that_is_never_closed_is_refused(tmp_path):
    with pytest.raises(NetworkError, match="line 8: not valid BIF: found the end of the file"):
        read(tmp_path, NESTED.removesuffix("}\n"))
