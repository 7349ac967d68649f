"""Writes `pickles/<release>`. Run it with that release on the path, and the folder as its argument."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from scipy.stats import norm

import pyomo_chance as pc


def chance_model():
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(bounds=(0, 30)), pc.RandomParam(distribution=norm(10, 1), size=20, seed=0)
    m.enough = pc.ChanceConstraint(expr=m.x >= m.d, probability=0.9)
    m.obj = pyo.Objective(expr=m.x)
    return m


def newsvendor():
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(bounds=(0, 50)), pc.RandomParam(samples=[10, 20, 30, 40])
    m.day = pc.ScenarioBlock(probabilities=[0.25, 0.25, 0.3, 0.2])
    m.day.sold = pyo.Var(bounds=(0, m.d))
    m.day.stock = pyo.Constraint(expr=m.day.sold <= m.x)
    m.obj = pyo.Objective(expr=pc.expectation(3 * m.day.sold) - m.x, sense=pyo.maximize)
    return m


def with_cvar():
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(bounds=(0, 20)), pc.RandomParam(samples=np.arange(1.0, 11.0))
    m.obj = pc.CVaRObjective(expr=abs(m.x - m.d), level=0.8)
    return m


def with_block():
    m = newsvendor()
    m.day.all = pyo.Constraint(expr=m.day.sold >= m.d)
    m.served = pc.ChanceConstraint(block=m.day, probability=0.75)
    return m


def month(b, t):
    b.demand = pc.RandomParam(samples=[0, 4] if t else [0])
    b.buy = pyo.Var(bounds=(0, 3))
    b.stock = pyo.Var(bounds=(0, 10))
    before = b.parent_component()[t - 1].stock if t else 0
    b.balance = pyo.Constraint(expr=b.stock == before + b.buy - b.demand)


def with_stages():
    m = pyo.ConcreteModel()
    m.month = pc.StageBlock(range(3), rule=month)
    m.obj = pyo.Objective(expr=pc.nested_cvar(sum(b.buy for b in m.month.values()), 0.5, 0.5))
    return m


def one_scenario(demand):
    m = pyo.ConcreteModel()
    m.order = pyo.Var(bounds=(0, 50))
    m.short = pyo.Var(bounds=(0, 50))
    m.demand = pyo.Param(initialize=demand, mutable=True)
    m.met = pyo.Constraint(expr=m.order + m.short >= m.demand)
    m.obj = pyo.Objective(expr=m.order + 3 * m.short)
    return m


def with_radius():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.d = pc.RandomParam(samples=np.arange(1.0, 11.0))
    m.obj = pyo.Objective(expr=pc.cvar(m.d * m.x, 0.8, radius=0.1))
    return m


def add_features_of_3fd6938(models, results, analyses):
    """Stages, conversions and the analyses that f017b9c did not have."""
    demands = [10, 20, 30, 40]
    models["stages"] = with_stages()
    models["from scenarios"] = pc.from_scenarios(one_scenario, demands, first_stage=["order"])
    models["made stochastic"] = pc.make_stochastic(
        one_scenario(0), samples={"demand": demands}, recourse=["short"]
    )
    models["radius"] = with_radius()
    models["reduced"] = pc.reduce_scenarios(newsvendor(), 4)
    # Without an option of its own, sl1qp would get a quantile row and have nothing to tune.
    results["sl1qp"] = pyo.SolverFactory("sl1qp").solve(chance_model(), start="scenario")
    results["sddp"] = pyo.SolverFactory("sddp").solve(models["stages"])
    results["ph"] = pyo.SolverFactory("ph").solve(models["from scenarios"])
    analyses["gap"] = pc.optimality_gap(models["chance"], batches=5, seed=0)


def main():
    models = {"chance": chance_model(), "recourse": newsvendor(), "cvar": with_cvar(), "block": with_block()}
    models["written out"] = pyo.TransformationFactory("chance.extensive").create_using(newsvendor())
    for model in models.values():
        pyo.SolverFactory("extensive").solve(model)
    builders = {"gbd": newsvendor, "bfc": newsvendor, "cvar_reduction": with_cvar}
    names = ("chance", "pnd", "branch_cut", "sl1qp", "bernstein", "cvar_reduction", "gbd", "bfc", "extensive")
    results = {name: pyo.SolverFactory(name).solve(builders.get(name, chance_model)()) for name in names}
    analyses = {
        "evaluation": pc.evaluate(models["chance"]),
        "comparison": pc.compare(models["chance"], ["pnd", "gbd"]),
        "value": pc.stochastic_value(models["recourse"]),
        "error": pc.UnsupportedModelError("a message"),
    }
    if hasattr(pc, "StageBlock"):
        add_features_of_3fd6938(models, results, analyses)
    printed = {name: repr(getattr(item, "report", item)) for name, item in {**results, **analyses}.items()}
    for name, content in {"models": models, "results": (results, analyses, printed)}.items():
        Path(sys.argv[1], f"{name}.pickle").write_bytes(pickle.dumps(content, protocol=4))


if __name__ == "__main__":
    # A pickle names a rule by its module, which must be one that the tests can import.
    import make_pickles

    make_pickles.main()
