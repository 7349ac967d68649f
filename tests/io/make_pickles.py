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


if __name__ == "__main__":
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
    printed = {name: repr(getattr(item, "report", item)) for name, item in {**results, **analyses}.items()}
    for name, content in {"models": models, "results": (results, analyses, printed)}.items():
        Path(sys.argv[1], f"{name}.pickle").write_bytes(pickle.dumps(content, protocol=4))
