"""Models that were written for one scenario, against mpi-sppy's extensive form."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import printed, solve
from hypothesis import given, strategies as st
from pyomo.common.collections import ComponentMap
from pyomo.dae import ContinuousSet

from pyomo_chance import (
    ModelError,
    evaluate,
    from_scenarios,
    make_stochastic,
    scenario_duals,
    scenario_values,
)

PLANTS = ["coal", "wind", "gas"]
NAMES = [f"scen{i}" for i in range(8)]


def data(name):
    """Return a scenario's numbers. Some are zero or one, which Pyomo leaves out of an expression."""
    rng = np.random.default_rng(int(name[4:]))
    share = {"coal": 1, "wind": float(rng.choice([0, 0.3, 1])), "gas": 0.9}
    return {"share": share, "demand": float(rng.integers(50, 90)), "fuel": float(rng.choice([0, 1, 2.5]))}


def dispatch(name="scen0", style="mutable", integer=False, sense=1):
    """A scenario's model. By `style`, its data are "mutable" or "immutable" Params, or "numbers"."""
    m = pyo.ConcreteModel(name)
    m.plants = pyo.Set(initialize=PLANTS)
    share, demand, fuel = data(name).values()
    if style != "numbers":
        mutable = style == "mutable"
        m.share = pyo.Param(m.plants, initialize=share, mutable=mutable)
        m.demand = pyo.Param(initialize=demand, mutable=mutable)
        m.fuel = pyo.Param(initialize=fuel, mutable=mutable)
        share = m.share
        demand = m.demand
        fuel = m.fuel
    domain = pyo.Integers if integer else pyo.Reals
    m.built = pyo.Var(m.plants, bounds=(0, 60), domain=domain)
    m.day = pyo.Block()
    m.day.made = pyo.Var(m.plants, bounds=(0, None))
    m.shed = pyo.Var(bounds=(0, 0.2 * demand))
    m.day.limit = pyo.Constraint(m.plants, rule=lambda b, p: b.made[p] <= share[p] * m.built[p])
    m.met = pyo.Constraint(expr=sum(m.day.made.values()) + m.shed == demand)
    m.reserve = pyo.Constraint(expr=pyo.inequality(demand / 3, m.day.made["coal"] + m.shed, 70))
    m.invest = pyo.Expression(expr=4 * m.built["coal"] + m.built["wind"] + 2 * m.built["gas"])
    m.running = pyo.Expression(expr=m.day.made["coal"] + 2 * fuel * m.day.made["gas"] + 20 * m.shed + fuel)
    m.cost = pyo.Objective(expr=sense * (m.invest + m.running), sense=sense)
    return m


def creator(name, **shape):
    """The model of `dispatch` with mpi-sppy's root node and probability."""
    sputils = pytest.importorskip("mpisppy.utils.sputils")
    m = dispatch(name, **shape)
    sputils.attach_root_node(m, m.invest, [m.built])
    m._mpisppy_probability = (1 + int(name[4:])) / 36
    return m


def extensive_optimum(function, names, **keywords):
    extensive_form = pytest.importorskip("mpisppy.utils.sputils").create_EF(names, function, keywords)
    solve(extensive_form, "highs", options={"mip_rel_gap": 0})
    return pytest.approx(pyo.value(extensive_form.EF_Obj))


SHAPES = [{}, {"integer": True, "sense": -1}]


@pytest.mark.parametrize("shape", SHAPES)
def test_make_stochastic_against_mpisppy(shape):
    """The copy has mpi-sppy's optimum and the original's names, and the original is unchanged."""
    plain = dispatch(**shape)
    before = printed(plain)
    table = pd.DataFrame({name: data(name) for name in NAMES}).T
    shares = pd.DataFrame(table.share.to_dict()).T
    samples = ComponentMap([(plain.share, shares), (plain.demand, table.demand), (plain.fuel, table.fuel)])
    weights = {name: (1 + i) / 36 for i, name in enumerate(NAMES)}
    m = make_stochastic(plain, samples, recourse=[plain.day, "shed"], probabilities=weights)
    assert printed(plain) == before
    assert solve(m.clone(), "gbd").report.objective == extensive_optimum(creator, NAMES, **shape)
    assert {c.name for c in plain.component_objects()} <= {c.name for c in m.component_objects()}
    solve(m, "chance")
    made = scenario_values(m.day.made, frame=True)
    assert (made.sum(axis=1) + scenario_values(m.shed)).to_dict() == pytest.approx(table.demand.to_dict())


@pytest.mark.parametrize("style", ["mutable", "immutable", "numbers"])
@pytest.mark.parametrize("shape", SHAPES)
def test_from_scenarios_against_mpisppy(style, shape):
    m = from_scenarios(creator, NAMES, style=style, **shape)
    report = solve(m, "gbd").report
    assert (report.objective, report.notes) == (extensive_optimum(creator, NAMES, style=style, **shape), [])
    assert scenario_duals(m.met, frame=True).index.tolist() == NAMES
    assert (m.component("scenario_data") is None) == (style == "mutable")
    if style != "numbers":
        assert m.demand.samples.tolist() == [data(name)["demand"] for name in NAMES]


def three_stages(name):
    """One of six scenarios of an inventory, in a tree with two nodes in the second stage."""
    tree = pytest.importorskip("mpisppy.scenario_tree")
    early, late = divmod(int(name[4:]), 3)
    m = pyo.ConcreteModel()
    m.bought = pyo.Var(range(3), bounds=(0, None))
    m.held = pyo.Var(range(3), bounds=(0, 6))
    needs = [2, 1 + 4 * early, 3 * late + early]
    prices = [2, 3.5 - 2 * early, 2 + late]

    def balance(m, t):
        held_before = m.held[t - 1] if t else 0
        return m.held[t] == held_before + m.bought[t] - needs[t]

    m.kept = pyo.Constraint(range(3), rule=balance)
    m.cost = pyo.Objective(expr=sum(prices[t] * m.bought[t] + 0.1 * m.held[t] for t in range(3)))
    m._mpisppy_node_list = [
        tree.ScenarioNode("ROOT", 1.0, 1, 0, [m.bought[0]], m),
        tree.ScenarioNode(f"ROOT_{early}", 0.5, 2, 0, [m.bought[1]], m, [m.held[1]], parent_name="ROOT"),
    ]
    m._mpisppy_probability = "uniform"
    return m


@pytest.mark.parametrize("solver", ["extensive", "ph"])
def test_a_tree_of_mpisppy(solver):
    m = pickle.loads(pickle.dumps(from_scenarios(three_stages_without_rules, NAMES[:6])))
    assert solve(m, solver).report.objective == extensive_optimum(three_stages, NAMES[:6])
    assert len(set(scenario_values(m.bought[1]).round(6))) == 2


def three_stages_without_rules(name):
    """The same without its local function, so that it can be pickled."""
    m = three_stages(name)
    m.kept._rule = None
    return m


NUMBERS = st.sampled_from([0, 1, -1, 2, 0.5])


@given(st.lists(st.tuples(*[NUMBERS] * 6), min_size=2, max_size=4))
def test_any_expression_has_each_scenarios_own_value(rows):
    """Zeros and ones make Pyomo drop terms and whole operations in some scenarios."""

    def expression(x, exp, a, b, c, d, e, f):
        rest = exp(a * x[0] - b) * x[1] if c else d * x[1] / (3 + x[0] ** 2)
        return (a * x[0] + b * x[1] - c) ** 2 + e * rest + f * abs(x[0] - d) + x[1] ** (2 + abs(f)) + e

    def build(s):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), initialize={0: 0.7, 1: 1.3})
        m.value = pyo.Expression(expr=expression(m.x, pyo.exp, *rows[s]))
        return m

    m = from_scenarios(build, range(len(rows)), first_stage="x")
    assert scenario_values(m.value) == pytest.approx([expression([0.7, 1.3], np.exp, *row) for row in rows])


def test_vars_that_are_fixed_in_some_scenarios():
    def build(name):
        m = dispatch(name, "numbers")
        m.day.made["wind"].setub(99)
        if name == "scen0":
            m.day.made["wind"].fix(0)
        pytest.importorskip("mpisppy.utils.sputils").attach_root_node(m, m.invest, [m.built])
        return m

    for names in (NAMES, NAMES[::-1]):
        assert solve(from_scenarios(build, names), "gbd").report.objective == extensive_optimum(build, names)


def odd(change):
    """Return a scenario function that applies a change to the model of "scen2" only."""

    def build(name):
        m = dispatch(name)
        if name == "scen2":
            change(m)
        return m

    return build


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (
            odd(lambda m: m.met.deactivate()),
            {},
            "'met' is an equation in 'scen0', but absent in 'scen2'.*same Vars",
        ),
        (odd(lambda m: m.add_component("z", pyo.Var([1]))), {}, r"'z\[1\]' is absent in 'scen0'"),
        (odd(lambda m: m.shed.setub(None)), {}, "'shed' is a continuous Var with lower and upper bounds"),
        (odd(lambda m: m.cost.set_sense(-1)), {}, "to maximise in 'scen2'"),
        (odd(lambda m: m.met.set_value(m.shed == OTHER.shed)), {}, "'met' uses 'shed', which is no part"),
        (dispatch, {"first_stage": None}, "first_stage="),
        (dispatch, {"first_stage": ["buit"]}, "names 'buit'"),
        (dispatch, {"first_stage": ["met"]}, "only Vars and Blocks"),
        (dispatch, {"probabilities": [0.5, 0.5]}, "2 numbers for 8 scenarios"),
        (dispatch, {"probabilities": {"scen0": 1}}, "none for scenario 'scen1'"),
        (dispatch, {"names": ["scen0", "scen0"]}, "a name of its own"),
        (lambda _: None, {}, "NoneType, which is no Pyomo model"),
    ],
)
def test_scenarios_that_do_not_fit(function, arguments, message):
    with pytest.raises(ModelError, match=message):
        from_scenarios(function, **{"names": NAMES, "first_stage": ["built[*]"], **arguments})


OTHER = dispatch()


def stores():
    m = pyo.ConcreteModel()
    m.towns = pyo.Set(initialize=["north", "south"])
    m.demand = pyo.Param(m.towns, initialize=5, mutable=True)
    m.stock = pyo.Var(m.towns)
    m.served = pyo.Constraint(m.towns, rule=lambda m, t: m.stock[t] >= m.demand[t])
    m.price = pyo.Param(initialize=1)
    m.cost = pyo.Objective(expr=m.price * sum(m.stock.values()))
    return m


DEMANDS = np.c_[np.arange(1.0, 11), np.arange(10.0, 0, -1)]


@pytest.mark.parametrize(
    ("chance", "optimum", "names"),
    [
        ({"served": 0.8}, 16, ["served[north]", "served[south]"]),
        ({"served": {"north": 0.5, "south": 0.9}}, 14, ["served[north]", "served[south]"]),
        ({("served",): 0.8}, 18, ["served"]),
        ({"served[north]": 0.7}, 17, ["served_chance[north]"]),
        (None, 20, []),
    ],
)
def test_constraints_become_chance_constraints(chance, optimum, names):
    m = make_stochastic(stores(), {"demand": DEMANDS}, chance=chance)
    report = solve(m, "chance").report
    assert (report.objective, list(report.reliability)) == (pytest.approx(optimum), names)
    assert all(
        evaluate(m, {"demand": DEMANDS})[name].reliability == report.reliability[name] for name in names
    )


def test_one_entry_of_a_param_is_random():
    m = make_stochastic(stores(), {"demand[south]": pd.Series({"wet": 1, "dry": 7})})
    assert solve(m, "chance").report.objective == pytest.approx(5 + 7)


def test_a_constraint_in_time_still_follows_a_discretisation():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var()
    m.d = pyo.Param(initialize=1, mutable=True)
    m.safe = pyo.Constraint(m.t, rule=lambda m, t: m.x >= m.d * 4 * t * (1 - t))
    m.obj = pyo.Objective(expr=m.x)
    m = make_stochastic(m, {"d": DEMANDS[:, 0]}, chance={m.safe: 0.8})
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    assert solve(m, "chance").report.objective == pytest.approx(8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"samples": {"price": [1, 2]}}, "'price' is not mutable.*mutable=True"),
        ({"samples": {"stock": DEMANDS}}, "the Var 'stock'"),
        ({"samples": {"demands": DEMANDS}}, "names 'demands'"),
        ({"samples": {"demand": DEMANDS.T}}, "'demand' needs samples of shape"),
        ({"samples": {stores().demand: DEMANDS}}, "belongs to another model"),
        ({"samples": DEMANDS[0]}, "takes a dict"),
        ({"samples": None}, "has no data"),
        ({"recourse": "served"}, "the Constraint 'served'"),
        ({"recourse": 3}, "recourse= takes components or their names, not int '3'. Pass a name"),
        ({"chance": {3: 0.9}}, "chance= takes components or their names, not int '3'. Pass a name"),
        ({"chance": {(): 0.9}}, r"chance= has the key \(\), which stands for no Constraint. Name"),
        ({"chance": {"stock": 0.9}}, "the Var 'stock'"),
        ({"chance": {"served": 95}}, "probability of ChanceConstraint"),
        ({"chance": {"served": 0.9, "served[north]": 0.8}}, "twice"),
        ({"probabilities": [0.5, 0.5]}, "10 scenarios but .* has 2"),
    ],
)
def test_what_make_stochastic_refuses(arguments, message):
    m = stores()
    before = printed(m)
    with pytest.raises(ModelError, match=message):
        make_stochastic(m, **{"samples": {"demand": DEMANDS}, **arguments})
    assert printed(m) == before


def test_a_first_stage_that_is_no_name_is_refused():
    with pytest.raises(ModelError, match="first_stage= takes components or their names, not int"):
        from_scenarios(dispatch, NAMES, first_stage=3)
