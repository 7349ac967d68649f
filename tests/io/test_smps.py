"""read_smps on a small newsvendor, written in the ways that real files are."""

import gzip

import numpy as np
import pytest
from helpers import solve
from smps_files import CORE, HEAD, OPTIMUM, STOCH, TIME

from pyomo_chance import ModelError, read_smps


@pytest.fixture
def files(tmp_path):
    """A function that writes the three files of an instance, and returns their paths."""

    def write(core=CORE, time=TIME, stoch=STOCH, encode=str.encode):
        paths = [tmp_path / f"news.{ending}" for ending in ("cor", "tim", "sto")]
        for path, text in zip(paths, (core, time, stoch), strict=True):
            path.write_bytes(encode(text))
        return paths

    return write


def optimum(*paths, **options):
    return solve(read_smps(*paths, **options), "extensive").report.objective


def test_ways_to_name_the_files(files, tmp_path):
    """Three paths, a list of them, their stem, one of them, a listing, and the listing's stem."""
    paths = files()
    (tmp_path / "all.smps").write_text("* a comment\nnews.cor\nnews.tim\nnews.sto")
    for arguments in (
        paths,
        [paths],
        [tmp_path / "news"],
        [str(paths[2])],
        [tmp_path / "all.smps"],
        [tmp_path / "all"],
    ):
        assert optimum(*arguments) == OPTIMUM
    with pytest.raises(ModelError, match=r"no file .*other\.cor"):
        read_smps(tmp_path / "other")


def with_objective_as_first_row_and_no_periods(text):
    """The time file starts its first period at the objective, and the stoch file names no periods."""
    if "PERIODS" in text or "STOCH" in text:
        text = text.replace("BUY       LAND  ", "BUY       COST  ").replace("TWO       0.5", "0.5")
    return text.encode()


@pytest.mark.parametrize(
    "encode",
    [
        lambda t: t.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda t: t.replace("\n", "\r").encode(),
        lambda t: t.encode("utf-16"),
        lambda t: ("* caf\xe9 \x85 more\n\n" + t).encode("latin-1"),
        lambda t: gzip.compress(t.encode()),
        lambda t: t.replace("    ", "\t").encode(),
        lambda t: "\n".join(" ".join(line.split()) for line in t.splitlines()).encode(),
        lambda t: t.replace("SELL", "S*LL").replace("20.0", ".2E+02").replace("10.0", "1D1").encode(),
        lambda t: t.replace("SELL  ", "SE LL ").replace("DEMAND", "DE AND").encode(),
        lambda t: (
            t.replace("    RHS       LAND", "    RIGHT     LAND").replace("PERIODS", "PERIODS  LP").encode()
        ),
        lambda t: t.replace("    RHS       LAND", "              LAND").replace("UP BND", "UP    ").encode(),
        with_objective_as_first_row_and_no_periods,
    ],
)
def test_dialects(files, encode):
    assert optimum(*files(encode=encode)) == OPTIMUM


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("INDEP DISCRETE ADD\n RHS DEMAND 6 0.5\n RHS DEMAND 16 0.5", OPTIMUM),
        ("INDEP DISCRETE MULTIPLY\n RHS DEMAND 2.5 0.5\n RHS DEMAND 5 0.5", OPTIMUM),
        (
            "INDEP DISCRETE\n RHS DEMAND 10 .5\n RHS DEMAND 20 .5\n SELL COST -2 .25\n SELL COST -6 .75",
            20 - 5 * 15,
        ),
        ("INDEP DISCRETE\n UP BND SELL 1 TWO .5\n UP BND SELL 3 TWO .5", 3 - 3 * 2),
        ("BLOCKS DISCRETE\n BL B TWO .5\n RHS DEMAND 10 STOCK 1\n BL B TWO .5\n RHS DEMAND 20", OPTIMUM - 1),
        ("SCENARIOS\n SC A 'ROOT' .5 TWO\n RHS DEMAND 10\n SC B A .5 TWO\n BUY STOCK -0.5", 10 - 3 * 7.5),
        ("SCENARIOS DISCRETE\n SC A ROOT .5 TWO\n SC B ROOT .5 TWO\n rhs DEMAND 6", 6 - 3 * 5),
    ],
)
def test_kinds_of_randomness(files, body, expected):
    assert optimum(*files(stoch=f"{HEAD}{body}\nENDATA")) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("ROWS\n", "OBJSENSE\n    MAX\nROWS\n", 100),
        ("DEMAND    4.0", "COST      7.0", OPTIMUM - 7),
        ("BOUNDS", "RANGES\n    R         LAND      70.0\nBOUNDS", 30 - 3 * 15),
        ("UP BND       SELL      50.0", "BV BND       BUY", -2),
        ("UP BND       SELL      50.0", "UI BND       BUY       12.5", 12 - 3 * 11),
        ("    SELL      COST", "    M  'MARKER'  'INTORG'\n    SELL      COST", OPTIMUM),
        ("    BUY       COST", "    M  'MARKER'  'INTORG'\n    BUY       COST", -2),
    ],
)
def test_core_features(files, old, new, expected):
    assert optimum(*files(core=CORE.replace(old, new))) == pytest.approx(expected)


def test_an_explicit_time_file(files):
    time = "TIME NEWS\nPERIODS EXPLICIT\n ONE\n TWO\n"
    time += "ROWS\n LAND ONE\n STOCK TWO\nCOLUMNS\n BUY ONE\n SELL TWO\nENDATA"
    assert optimum(*files(time=time)) == OPTIMUM


@pytest.mark.parametrize(
    "stoch",
    [
        STOCH,
        f"{HEAD}BLOCKS DISCRETE\n BL B TWO .5\n RHS DEMAND 10\n BL B TWO .5\n RHS DEMAND 20\nENDATA",
        f"{HEAD}SCENARIOS\n SC A ROOT .5 TWO\n RHS DEMAND 10\n SC B ROOT .5 TWO\n RHS DEMAND 20\nENDATA",
    ],
)
@pytest.mark.parametrize(
    "time",
    [TIME, "TIME\nPERIODS EXPLICIT\n ONE\n TWO\nROWS\n LAND ONE\nCOLUMNS\n BUY ONE\n SELL TWO\nENDATA"],
)
def test_periods_whose_names_have_spaces(files, time, stoch):
    def renamed(text):
        return text.replace("ONE", "Year 1").replace("TWO", "Year 1 and 2")

    assert optimum(*files(time=renamed(time), stoch=renamed(stoch))) == OPTIMUM


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("ENDATA", " UP TIGHT BUY 1\n BV TIGHT SELL\n UP BND BUY 12\nENDATA", 12 - 3 * 11),
        ("BOUNDS", " TIGHT LAND 1\n STOCK -9\nBOUNDS", OPTIMUM),
        ("BOUNDS", "RANGES\n WIDE LAND 70\n TIGHT LAND 1\nBOUNDS", 30 - 3 * 15),
    ],
)
def test_sets_after_the_first_are_left_out_with_a_warning(files, caplog, old, new, expected):
    assert optimum(*files(CORE.replace(old, new))) == pytest.approx(expected)
    assert caplog.text.count("only the first") == 1


def test_a_set_that_is_left_out_cannot_be_random(files):
    core = CORE.replace("BOUNDS", " RHS2 DEMAND 1\nBOUNDS")
    with pytest.raises(ModelError, match="line 3: 'RHS2' is not the first RHS set"):
        read_smps(*files(core, stoch=STOCH.replace("RHS ", "RHS2")))


@pytest.mark.parametrize("core", ["a.b.mps.gz", "a.b.cor.gz", "a.b.MPS.GZ"])
def test_any_gzipped_file_names_the_instance(tmp_path, core):
    names = (core, "a.b.tim.gz", "a.b.sto.gz", "all.smps.gz")
    for name, text in zip(names, (CORE, TIME, STOCH, f"{core}\na.b.tim\na.b.sto.gz"), strict=True):
        (tmp_path / name).write_bytes(gzip.compress(text.encode()))
    for name in (*names, "a.b", "all"):
        assert optimum(tmp_path / name) == OPTIMUM


def test_the_named_file_is_read_and_not_its_sibling(files, tmp_path):
    files()
    (tmp_path / "news.mps").write_text(CORE.replace("-3.0", "-4.0"))
    assert optimum(tmp_path / "news.mps") == 20 - 4 * 15


def test_a_lone_mps_file_is_deterministic(tmp_path, caplog):
    path = tmp_path / "news.mps.gz"
    path.write_bytes(gzip.compress(CORE.encode()))
    assert optimum(path) == solve(read_smps(path), "chance").report.objective == 4 - 3 * 4
    assert "deterministic" in caplog.text
    (tmp_path / "news.sto").write_text(STOCH)
    with pytest.raises(ModelError, match=r"no file .*news\.tim"):
        read_smps(path)


def test_too_many_scenarios_are_sampled(files):
    entries = ["RHS DEMAND", "RHS STOCK", "SELL COST", "BUY STOCK"]
    lines = [f" {entry} {value} 0.025" for entry in entries for value in range(40)]
    paths = files(stoch="\n".join([HEAD, "INDEP DISCRETE", *lines, "ENDATA"]))
    with pytest.raises(ModelError, match=r"2,560,000 scenarios.*size="):
        read_smps(*paths)
    samples = read_smps(*paths, size=20_000, seed=1).data.samples
    assert samples.mean(axis=0) == pytest.approx([19.5] * 4, abs=0.3)
    assert np.array_equal(samples, read_smps(*paths, size=20_000, seed=1).data.samples)


def test_continuous_entries_need_a_size(files):
    paths = files(stoch=f"{HEAD}INDEP NORMAL\n RHS DEMAND 10 TWO 4\nINDEP UNIFORM\n SELL COST -4 -2\nENDATA")
    with pytest.raises(ModelError, match=r"line 3.*size="):
        read_smps(*paths)
    samples = read_smps(*paths, size=50_000, seed=0).data.samples
    assert [*samples.mean(axis=0), *samples.var(axis=0)] == pytest.approx([10, -3, 4, 1 / 3], rel=0.03)


@pytest.mark.parametrize(
    ("which", "old", "new", "message"),
    [
        ("core", "-3.0", "-3,0", r"cor, line 10: expected a number.*-3,0"),
        ("core", "SELL      DEMAND", "SELL      DEMANT", r"cor, line 11: row 'DEMANT'"),
        ("core", "STOCK     -1.0", "STOCK", r"cor, line 9: expected 'column row value"),
        ("core", "BOUNDS", " RHS LAND 5\nBOUNDS", r"cor, line 14: row 'LAND' already has another"),
        ("core", "BOUNDS", "SOS", r"cor, line 14: 'SOS'"),
        ("core", " UP", " SC", r"cor, line 15: bound type"),
        ("core", "ENDATA\n", "", r"cor, line \d+: the file ends without ENDATA"),
        ("time", "SELL ", "SALE ", r"tim, line 4: column 'SALE'"),
        (
            "time",
            "ENDATA",
            "    SELL      DEMAND                   THREE\nENDATA",
            r"tim, line 1: .*each with its first column",
        ),
        (
            "stoch",
            "20.0           TWO       0.5",
            "20.0           TWO       0.4",
            r"sto, line 3: .*sum to 0.9",
        ),
        ("stoch", "RHS       DEMAND    20", "SEL       DEMAND    20", r"sto, line 4: 'SEL' is neither"),
        ("stoch", "10.0", "nan ", r"sto, line 3: expected a number"),
        ("stoch", "DISCRETE", "GAMMA", r"sto, line 2: INDEP GAMMA"),
    ],
)
def test_errors_give_file_and_line(files, which, old, new, message):
    text = {"core": CORE, "time": TIME, "stoch": STOCH}[which].replace(old, new)
    with pytest.raises(ModelError, match=rf"news\.{message}"):
        read_smps(*files(**{which: text}))


def test_a_row_without_entries_is_kept(files):
    core = CORE.replace(" L  STOCK\n", " L  EMPTY\n L  STOCK\n")
    assert optimum(*files(core)) == OPTIMUM
    assert optimum(*files(core.replace("BOUNDS", "    RHS       EMPTY     -1.0\nBOUNDS"))) is None


THREE_PERIODS = {
    "cor": "NAME three\nROWS\n N cost\n G r1\n G r2\n G r3\nCOLUMNS\n x cost 1 r1 1\n x r2 1 r3 1\n"
    " y cost 1.5 r2 1\n y r3 1\n z cost 4 r3 1\nRHS\n rhs r1 0\nENDATA\n",
    "tim": "TIME three\nPERIODS\n x r1 P1\n y r2 P2\n z r3 P3\nENDATA\n",
}


@pytest.mark.parametrize("solver", ["sddp", "extensive"])
@pytest.mark.parametrize(
    ("stoch", "optimum"),
    [
        # Buying 6 at once is best, unless the last need is told in the second period.
        ("INDEP DISCRETE\n rhs r2 1 0.5\n rhs r2 2 0.5\n rhs r3 2 0.5\n rhs r3 6 0.5", 6),
        ("BLOCKS DISCRETE\n BL b P2 0.5\n rhs r3 2\n BL b P2 0.5\n rhs r3 6", 2 + 0.5 * 1.5 * 4),
        (
            "SCENARIOS DISCRETE\n SC a ROOT 0.5 P2\n rhs r3 2\n SC b a 0.25 P2\n rhs r3 4\n"
            " SC c b 0.25 P3\n rhs r3 6",
            2 + 0.5 * 1.5 * 4,
        ),
    ],
)
def test_three_periods(tmp_path, stoch, optimum, solver):
    for ending, text in (THREE_PERIODS | {"sto": f"STOCH three\n{stoch}\nENDATA\n"}).items():
        (tmp_path / f"three.{ending}").write_text(text)
    assert solve(read_smps(tmp_path / "three"), solver).report.objective == pytest.approx(optimum)


@pytest.mark.parametrize("seed", [-1, 1.5, "one", [1, -1]])
def test_a_bad_seed_is_refused(files, seed):
    with pytest.raises(ModelError, match=r"seed must be an integer .* seed=0"):
        read_smps(*files(), size=5, seed=seed)


def test_every_seed_of_numpy_is_valid(files):
    paths = files()
    expected = read_smps(*paths, size=20, seed=1).data.samples
    for seed in (True, [1], np.random.SeedSequence(1), np.random.PCG64(1), np.random.default_rng(1)):
        assert np.array_equal(read_smps(*paths, size=20, seed=seed).data.samples, expected)
