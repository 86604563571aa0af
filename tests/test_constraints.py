"""The text of hypotheses, and the regions that it stands for."""

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbf
from jaxbf._constraints import regions
from jaxbf._constraints.statements import group_aliases, read_statements

ABC = ("a", "b", "c", "d")


def read(text, names=ABC):
    return read_statements((text,), names, group_aliases(names))


def inside(statement, points):
    points = np.c_[points, np.ones(len(points))]
    return sum((points @ rows.T > 0).all(axis=1) * 1 for rows in statement.pieces)


def test_random_hypotheses_mean_what_their_text_says():
    rng, spellings = np.random.default_rng(1), {"a": "a", "a b": "a b", "ab": "`ab`", "2": "`2`", "é-1": "é-1"}
    names, points = tuple(spellings), rng.normal(size=(2000, 5)) * 2

    def side():
        members = []
        for _ in range(rng.integers(1, 3)):
            (one, other), (times, plus) = rng.choice(5, 2, replace=False), rng.integers(1, 9, 2) / 4
            x, y = spellings[names[one]], spellings[names[other]]
            forms = [
                (x, points[:, one]),
                (f"{times}*{x} - {plus}", times * points[:, one] - plus),
                (f"-({x}+{y})/{times}", -(points[:, one] + points[:, other]) / times),
                (f"{times} {x} − {y}", times * points[:, one] - points[:, other]),
            ]
            members.append(forms[rng.integers(4)])
        texts, values = zip(*members, strict=True)
        return f"({', '.join(texts)})" if len(texts) > 1 else texts[0], np.array(values)

    accepted = 0
    for _ in range(60):
        sides, signs = [side() for _ in range(3)], rng.choice(["<", ">"], 2)
        holds = np.ones(len(points), bool)
        for (_, left), sign, (_, right) in zip(sides, signs, sides[1:], strict=False):
            holds &= ((left[:, None] - right) * (1 if sign == ">" else -1) > 0).all(axis=(0, 1))
        (x, _), (y, _), (z, _) = sides
        text = rng.choice([f"{x} {signs[0]} {y}{signs[1]}{z}", f"\n{x}{signs[0]}{y} &\n {y} {signs[1]} {z};\n\n"])
        try:
            stated, complement = read(str(text), names)
        except jaxbf.InputError as error:
            assert "contradicts" in str(error) and not holds.any()
            continue
        accepted += 1
        assert (inside(stated, points) == holds).all() and (inside(complement, points) == ~holds).all()
    assert accepted > 30


def test_random_text_is_read_or_refused():
    rng, words = np.random.default_rng(2), [*"abc<>=&;(),+-*/`1 \n", "0.5", "1e999", "complement", "__import__", "é"]
    refused = 0
    for _ in range(3000):
        try:
            assert len(read("".join(rng.choice(words, rng.integers(1, 9))))) > 1
        except jaxbf.InputError:
            refused += 1
    assert 2000 < refused < 3000


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        ("a > e", ABC, r"a > ▶e.*character 5.*no name 'e'.*names are a, b, c, d"),
        ("a > b c", ABC, "expected &"),
        ("a * b > 0", ABC, "must be linear"),
        ("a > b & b > a", ABC, "contradicts itself"),
        ("a = 0 & a = 1", ABC, "contradicts itself"),
        ("a = b & a > b", ABC, "contradicts itself"),
        ("a = a", ABC, "always holds"),
        ("a > b; b < a", ABC, "say the same"),
        ("a > b; a < b; complement", ABC, "complement is empty"),
        ("complement", ABC, "no constraint"),
        ("10 > 20", ("10", "20"), "both a number and a label.*`10`"),
        ("a > b; complement; Complement", ABC, "stands twice"),
        ("fresh > -20", ("fresh", "-20"), "both a number and a label.*`-20`"),
        ("fresh > -20", ("fresh", "−20"), "both a number and a label"),
        ("+4 < fresh", ("fresh", "+4"), r"both a number and a label.*`\+4`"),
        ("drug > -drug", ("drug", "-drug"), "both a label and a name with a sign"),
        ("18-24 > old", ("18–25", "old"), "no name '18-24'"),
        ("x-y > 0", ("x", "y", "x-y"), "one name or several"),
        ("__import__('os').system('true') > a", ABC, "no name '__import__'"),
        (" > ".join(f"g{i}" for i in range(26)), tuple(f"g{i}" for i in range(26)), "25 inequalities.*limit of 24"),
        ("(" * 200 + "a" + ")" * 200 + " > b", ABC, "fewer brackets"),
    ],
)
def test_refusals(text, names, message):
    with pytest.raises(jaxbf.InputError, match=message):
        read(text, names)


def test_redundant_constraints_are_dropped():
    assert read("a > b > c & a > c & a > b & d = c & c = d") == read("a > b > c & d = c")
    assert read("-5 < a < 5 & a < 6") == read("-5 < a < 5")


@pytest.mark.parametrize("dash", ["-", "–", "—", " – ", "−"])
def test_a_range_is_a_name_with_any_dash(dash):
    names = (f"18{dash}25", f"26{dash}35", "c", "d")
    for text in ("18-25 > 26-35", "`18-25` > 26 - 35", "18–25 > 26–35"):
        assert read(text, names) == read("a > b")


def test_signed_labels_and_numbers_can_both_be_written():
    assert read("a - 20 > `-20` > -20.0", ("a", "-20", "c", "d")) == read("a - 20 > b > -20")


@pytest.mark.parametrize("seed", range(3))
def test_whether_a_region_is_empty_does_not_depend_on_units(seed):
    rng, answers = np.random.default_rng(seed), []
    for _ in range(100):
        size = rng.integers(1, 7)
        rows = rng.integers(-2, 3, (rng.integers(2, 3 * size + 1), size + 1)) * 1.0
        bounds = [(None, None)] * size + [(None, 1)]
        margin = -linprog(
            -np.eye(size + 1)[-1], np.c_[-rows[:, :-1], np.ones(len(rows))], rows[:, -1], bounds=bounds
        ).fun
        scaled = rows * 10 ** rng.uniform(-12, 12, size + 1) * 10 ** rng.uniform(-6, 6, (len(rows), 1))
        assert regions.is_open(rows) == regions.is_open(scaled) == (margin > 1e-9)
        answers.append(margin > 1e-9)
    assert 20 < sum(answers) < 80


def test_tiny_bounds_stand_beside_large_ones():
    assert read("a > 0 & a > 5e-10 & 0 < b < 5") == read("a > 5e-10 & 0 < b < 5")
    assert len(read("0 < a < 6e-10 & 0 < b < 1")[0].pieces[0]) == 4
    assert not read("a = 0 & b = 5; a = 5e-15 & b = 5").share_a_boundary


def test_boundaries():
    assert read("a = 3 > b; a > 3").share_a_boundary
    assert not read("a = 0; a = 0.2").share_a_boundary
    assert not read("-1e-9 < a < 1e-9").share_a_boundary


def test_forests_cut_a_region_into_disjoint_pieces():
    names, points = tuple("abcdef"), np.random.default_rng(0).normal(size=(5000, 6))
    statement = read("(a, b, c) > (d, e, f)", names)[0]
    cut = statement._replace(pieces=tuple(regions.forests(statement.pieces[0])))
    assert all(len(rows) == 5 for rows in cut.pieces)
    assert (inside(cut, points) == inside(statement, points)).all()
