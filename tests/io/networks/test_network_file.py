import gzip
import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from beliefstream import BeliefstreamError, BeliefstreamWarning, Learner, NetworkError, load, parameters
from beliefstream.common.files import replacing
from tests.support import CLINIC
from tests.support.networks import bits, build, root


@pytest.fixture
def load_text(tmp_path):
    def read(text, name="net.yaml", **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return load(tmp_path / name, **options)

    return read


def clinic_with(old, new):
    assert old in CLINIC.read_text()
    return CLINIC.read_text().replace(old, new, 1)


@pytest.mark.parametrize(
    ("written", "mean", "sigma"),
    [
        (0.3, 0.3, math.sqrt(0.21 / 11)),
        ("30%", 0.3, math.sqrt(0.21 / 11)),
        ("1e-3", 0.001, math.sqrt(0.000999 / 11)),
        ("10±2%", 0.1, 0.02),
        ("10% ± 2%", 0.1, 0.02),
        ("0.1+-0.02", 0.1, 0.02),
        ("0.1 +/- 0.02", 0.1, 0.02),
        ("20-30%", 0.25, 0.05),
        ("0.2–0.3", 0.25, 0.05),
        ("1e-3-3e-3", 0.002, 0.001),
        ("12/40", 0.3, math.sqrt(0.21 / 41)),
        ({"mean": 0.9, "sigma": 0.02}, 0.9, 0.02),
        ({"mean": "90%", "ess": 99}, 0.9, 0.03),
    ],
)
def test_each_way_of_stating_a_probability(written, mean, sigma):
    no, yes = parameters(build([root("a", {"yes": written})]))
    assert (yes.mean, yes.sigma) == pytest.approx((mean, sigma))
    assert (no.mean, no.sigma, no.reference) == (pytest.approx(1 - mean), pytest.approx(sigma), True)


def test_the_nearest_experience_counts(load_text):
    text = """
    ess: 3
    nodes:
      - {name: file, states: [a, b], rows: [{p: {b: 0.5}}]}
      - {name: node, states: [a, b], ess: 24, rows: [{p: {b: 0.5}}]}
      - {name: row, states: [a, b], ess: 24, rows: [{p: {b: 0.5}, ess: 99}]}
      - {name: stated, states: [a, b], rows: [{p: {a: 0.6±0.01, b: 0.4}}]}
    """
    assert [it.sigma.max() for it in load_text(text).nodes] == pytest.approx([0.25, 0.1, 0.05, 0.01])
    assert [it.sigma.max() for it in load_text(text, ess=15).nodes] == pytest.approx([0.125, 0.1, 0.05, 0.01])


def test_the_reference_state_is_kept_when_it_stops_being_the_most_probable(tmp_path):
    learner = Learner(build([root("x", {"a": 0.2, "b": 0.5, "c": 0.3}, "abc")]))
    learner.learn_many([{"x": "a"}] * 50)
    learner.save(tmp_path / "out.yaml")
    assert [it.state for it in parameters(load(tmp_path / "out.yaml")) if it.reference] == ["b"]


def test_sums_off_by_rounding_are_normalized():
    assert build([root("x", dict.fromkeys("abc", 0.333), "abc")])["x"].mean[0] == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize("name", ["net.yaml", "net.json"])
def test_names_stay_as_typed(load_text, name):
    states = "[yes, no, on, None, NA, null, ~, 1, 1.0, 01, true]" if name == "net.yaml" else "[1, 1.0, 1e3, true]"
    expected = states[1:-1].split(", ")
    p = json.dumps(dict.fromkeys(expected[1:], 0.05))
    network = load_text(
        f'{{"name": 2024, "nodes": [{{"name": 1.50, "states": {states}, "rows": [{{"p": {p}}}]}}]}}', name
    )
    assert (network.name, network.states) == ("2024", {"1.50": tuple(expected)})


names = st.text(st.characters(codec="utf-8"), min_size=1, max_size=6) | st.sampled_from(
    ["no", "1.0", "<<", "null", "a: b"]
)


@given(
    st.lists(names, min_size=6, max_size=6, unique=True),
    st.sampled_from(["yaml", "json"]),
    st.sampled_from([None, "min"]),
)
def test_any_names_survive_saving(tmp_path_factory, words, suffix, gate):
    model, cause, effect, *states = words
    rows = [{"given": {cause: state}, "p": {states[0]: 0.1, states[2]: 1 / 3}} for state in states]
    nodes = [
        {"name": effect, "states": states, "parents": [cause], "gate": gate, "rows": rows, "description": model},
        root(cause, {states[1]: 0.7, states[2]: 0}, states),
    ]
    network = build(nodes, name=model, targets=[cause])
    Learner(network).save(path := tmp_path_factory.getbasetemp() / f"names.{suffix}")
    again = load(path)
    assert (again.name, again.states, again.targets, again[effect].traits.description) == (
        model,
        network.states,
        (cause,),
        model,
    )
    assert bits(again) == bits(network)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("parents: [flu]", "parents: [flue]", r"line 10: node 'test': unknown parent 'flue'. Did you mean 'flu'"),
        ("states: [absent, present]", "states: [absent, present]\n    parents: [fever]", r"cycle: .*'flu'.*'fever'"),
        (
            "      - {given: {flu: absent}, p: {positive: 0.05}}\n",
            "",
            r"node 'test': the row given flu=absent is missing",
        ),
        ("{positive: 0.05}", "{positive: 0.05, negative: 0.9}", r"line 14: node 'test', row given flu=absent: .* 0.95"),
        ("mild: 0.02", "mild: 0.998", r"node 'fever', leak row: the probabilities sum to 1.003"),
        ("{positive: 0.05}", "{postive: 0.05}", r"row given flu=absent: unknown state 'postive'. Did you mean"),
        ("{flu: absent}", "{flu: gone}", r"node 'test', row given flu=gone: the parent 'flu' has no state"),
        ("{flu: absent}", "{flu: present}", r"line 15: .*given twice"),
        ("{flu: absent}", "{fever: absent}", r"'fever' is not a parent"),
        ("given: {flu: absent}, ", "", r"node 'test'.*`given` lacks 'flu'"),
        ("mild: 0.02, ", "", r"'absent', 'mild' are left out"),
        ("0.05", "5", r"state 'positive': the probability 5 is not between 0 and 1"),
        ("0.05", "-0.05", r"not between 0 and 1"),
        ("0.05", ".nan", r"'.nan' is not a probability"),
        ("0.05", "'0,05'", r"Use a point"),
        ("0.05", "41/40", r"not hits out of trials"),
        ("20-30%", "30-20%", r"must rise"),
        ("sigma: 0.02", "sigma: 0.02, ess: 5", r"stated twice"),
        ("sigma: 0.02", "sigam: 0.02", r"node 'test', row 2.*unknown key 'sigam'. Did you mean 'sigma'"),
        ("states: [negative, positive]", "state: [a, b]", r"node 'test': unknown key 'state'. Did you mean 'states'"),
        (
            "states: [negative, positive]",
            "states: negative",
            r"node 'test', `states`: found 'negative'. Expected a list",
        ),
        ("[negative, positive]", "[positive, positive]", r"lists the state 'positive' twice"),
        ("name: test", "name: flu", r"node 'flu' is declared twice"),
        ("gate: max", "gate: or", r"node 'fever', `gate`: found 'or'.*'max' or 'min'"),
        ("ess: 10", "ess: 0", r"`ess`.*greater than 0"),
        ("ess: 10", "targets: [flo]", r"targets: unknown node 'flo'"),
        ("version: 1", "version: 99", r"version .99..*Upgrade"),
        ("mild: 0.02", "high: 0.02", r"line 22: the key 'high' stands twice"),
        ("[absent, present]", "[absent, present", r"line 8: not valid YAML"),
    ],
)
def test_a_mistake_is_named_with_its_place(load_text, old, new, message):
    with pytest.raises(NetworkError, match=rf"net\.yaml: .*{message}"):
        load_text(clinic_with(old, new))


@pytest.mark.parametrize("name", ["net.yaml", "net.json"])
@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ('"ess": 10', '"ess": 0', 2),
        ('"ess": 10', '"version": 99', 2),
        ('"ess": 10', '"targets": ["b"]', 2),
        ('"cost": 1', '"cots": 1', 5),
        ('"cost": 1', '"name": "b"', 5),
        ('"cost": 1', '"parents": ["a: {"]', 4),
        ("0.5", "5", 7),
    ],
)
def test_an_error_gives_its_line_in_yaml_and_in_json(load_text, name, old, new, line):
    text = """{"name": "n",
      "ess": 10,
      "nodes": [
        {"name": "a: {", "states": ["no", "yes"],
         "cost": 1,
         "rows": [
           {"p": {"yes": 0.5}}]}]}"""
    with pytest.raises(NetworkError, match=f": line {line}: "):
        load_text(text.replace(old, new), name)


def test_a_gates_row_is_about_one_cause():
    gate = {"name": "x", "states": ["no", "yes"], "parents": ["a", "b"], "gate": "max"}
    with pytest.raises(NetworkError, match="one cause alone"):
        build(
            [root("a", 0.1), root("b", 0.1), gate | {"rows": [{"given": {"a": "yes", "b": "yes"}, "p": {"yes": 0.5}}]}]
        )


def test_a_table_with_many_parents_and_few_rows_is_refused_without_listing_them():
    causes = [root(f"u{i}", 0.1) for i in range(80)]
    with pytest.raises(NetworkError, match="is missing"):
        build([*causes, {"name": "x", "states": ["no", "yes"], "parents": [it["name"] for it in causes]}])


@pytest.mark.parametrize(
    ("p", "moved"), [({"a": "0.1±0.5", "b": 0}, 0.2985), ({"a": "0.2±0.05", "b": "0.7±0.01"}, 0.04397)]
)
def test_a_sigma_that_no_row_can_have_is_moved_with_a_warning(load_text, p, moved):
    with pytest.warns(BeliefstreamWarning, match=r"node 'x', only row: σ = .* does not fit"):
        network = load_text(json.dumps({"nodes": [root("x", p, "abc")]}))
    assert min(abs(Learner(network).network["x"].sigma[0] - moved)) < 1e-4
    assert bits(Learner(network, "gaussian").network) == bits(network)


def test_a_count_of_zero_warns_that_it_is_fixed():
    with pytest.warns(BeliefstreamWarning, match="never moves"):
        assert not build([root("a", "0/40")])["a"].sigma.any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a network file"),
        ("[" * 100_000, "nest"),
        ("[" * 30 + "]" * 30, "nested more than 20"),
        ("a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60)), "aliases repeat"),
        ("nodes: &a [*a]", "nothing above is marked"),
        ("nodes: !!python/object/apply:builtins.print [x]", "Expected a map"),
        (b"name: x\n\x00\x01", "control characters"),
        (gzip.compress(CLINIC.read_bytes(), mtime=0)[:-20], "damaged or cut short"),
    ],
    ids=lambda value: repr(value)[:25],
)
def test_a_file_that_is_no_network_is_refused(load_text, text, message):
    with pytest.raises(BeliefstreamError, match=message):
        load_text(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_saved_on_windows_reads_the_same(load_text, encoding):
    assert bits(load_text(CLINIC.read_text().replace("\n", "\r\n").encode(encoding))) == bits(load(CLINIC))


def test_a_failed_save_leaves_the_old_file(tmp_path):
    (path := tmp_path / "model.yaml").write_text("old")
    with pytest.raises(BeliefstreamError, match="cannot write it: No space"), replacing(path) as file:
        file.write("half of the new")
        raise OSError(28, "No space left on device")
    assert [(it.name, it.read_text()) for it in tmp_path.iterdir()] == [("model.yaml", "old")]
