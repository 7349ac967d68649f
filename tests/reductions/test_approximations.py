"""Distributions, the safe approximations, and the `bernstein` solver."""

import pickle

import asset_allocation as assets
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, printed, solve, status, vector
from scipy import integrate, stats
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from pyomo_chance import ChanceConstraint, ModelError, RandomParam, UnsupportedModelError, cvar, evaluate


def transformed(m, *names):
    for name in names:
        pyo.TransformationFactory(f"chance.{name}").apply_to(m)
    return m


def total_demand(distribution, count=1, probability=0.95, size=200, sign=1):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.d = RandomParam(range(count), distribution=distribution, size=size, seed=0)
    m.enough = ChanceConstraint(expr=m.x >= sign * sum(m.d.values()), probability=probability)
    m.obj = pyo.Objective(expr=m.x)
    return m


def normal_assets(size=1000):
    m = assets.build(np.ones((1, 30)))
    m.del_component("safe")
    m.del_component("r")
    m.r = RandomParam(m.A, distribution=stats.norm(*assets.moments(30)), size=size, seed=0)
    m.safe = ChanceConstraint(expr=m.t <= sum(m.r[a] * m.x[a] for a in m.A), probability=0.99)
    return m


class TestDistributions:
    @pytest.mark.parametrize(
        ("distribution", "means", "deviations"),
        [
            (stats.norm(3, 2), [3, 3], [2, 2]),
            (stats.norm, [0, 0], [1, 1]),
            (stats.norm([1, 5], scale=[0, 2]), [1, 5], [0, 2]),
            (stats.gamma([4, 9], scale=2), [8, 18], [4, 6]),
            (stats.poisson(mu=[4, 9], loc=1), [5, 10], [2, 3]),
            (stats.rv_discrete(values=([0, 2], [0.5, 0.5])), [1, 1], [1, 1]),
            (stats.multivariate_normal([1, 2], [[1, 1], [1, 4]]), [1, 2], [1, 2]),
            (stats.dirichlet([1, 1]), [0.5, 0.5], [12**-0.5] * 2),
            ({1: stats.expon(), 0: stats.uniform(0, 12**0.5)}, [3**0.5, 1], [1, 1]),
            (stats.Normal(mu=[1, 2], sigma=3), [1, 2], [3, 3]),
        ],
    )
    def test_moments(self, distribution, means, deviations):
        samples = total_demand(distribution, 2, size=50_000).d.samples
        assert samples.mean(axis=0) == pytest.approx(means, abs=0.06)
        assert samples.std(axis=0) == pytest.approx(deviations, rel=0.03)

    def test_one_seed_repeats_but_two_params_are_independent(self):
        m = total_demand(stats.norm(), size=20_000)
        m.e = RandomParam(distribution=stats.norm(), size=20_000, seed=0)
        assert abs(np.corrcoef(m.d.samples[:, 0], m.e.samples)[0, 1]) < 0.03
        assert np.array_equal(m.d.samples, total_demand(stats.norm(), size=20_000).d.samples)
        assert pickle.loads(pickle.dumps(m)).e.distribution.mean() == 0

    @pytest.mark.parametrize(
        ("keywords", "message"),
        [
            ({"distribution": stats.norm()}, "size="),
            ({"distribution": stats.norm(), "size": 0}, "size="),
            ({"distribution": stats.norm([1, 2, 3]), "size": 5}, r"shape \(3,\)"),
            ({"distribution": stats.norm(0, -1), "size": 5}, "scale"),
            ({"distribution": stats.gamma, "size": 5}, "without a"),
            ({"distribution": stats.gamma(-1), "size": 5}, "cannot draw"),
            ({"distribution": stats.multivariate_normal([0, 0, 0]), "size": 5}, "shape"),
            ({"distribution": "normal", "size": 5}, "scipy.stats"),
            ({"distribution": stats.norm(), "samples": np.ones((5, 2))}, "one source"),
        ],
    )
    def test_bad_input(self, keywords, message):
        m = pyo.ConcreteModel()
        with pytest.raises(ModelError, match=message) as error:
            m.r = RandomParam(range(2), **keywords)
        assert "RandomParam 'r'" in str(error.value)
        assert m.component("r") is None


class TestGaussian:
    def test_thesis_assets(self):
        m = transformed(normal_assets(), "gaussian")
        assert status(solve(m, "extensive")) == "optimal"
        assert m.t.value == pytest.approx(assets.true_quantile(m), abs=1e-7)
        assert round(m.t.value, 4) == 1.0309

    def test_correlated_data_leave_a_linear_row(self):
        m = transformed(total_demand(stats.multivariate_normal([1, 2], [[1, 1], [1, 4]]), 2), "gaussian")
        pyo.SolverFactory("highs").solve(m)
        assert m.x.value == pytest.approx(stats.norm(3, 7**0.5).ppf(0.95))

    def test_an_optimum_at_the_apex_of_the_cone(self):
        m = normal_assets()
        m.safe.probability = 1 - 1e-12
        assert solve(transformed(m, "gaussian"), "extensive").report.objective == pytest.approx(1, abs=1e-6)

    def test_joint_rows_need_bonferroni_first(self):
        m = total_demand(stats.norm(), 2)
        m.enough.deactivate()
        m.both = ChanceConstraint(expr=[m.x >= m.d[0], (-50, m.d[1] - m.x, 0), m.x <= 40], probability=0.97)
        with pytest.raises(UnsupportedModelError, match=r"'both.rows\[0\]'.*chance.bonferroni"):
            transformed(m, "gaussian")
        solve(transformed(m, "bonferroni", "gaussian"), "extensive")
        assert m.x.value == pytest.approx(stats.norm.ppf(0.99))


def chernoff(cumulant, risk):
    """The least x with inf over s of exp(cumulant(s) - s x) <= risk."""
    return minimize_scalar(
        lambda u: (cumulant(np.exp(u)) - np.log(risk)) / np.exp(u), bounds=(-12, 3), options={"xatol": 1e-9}
    ).fun


class TestBernstein:
    @pytest.mark.parametrize(
        ("distribution", "cumulant"),
        [
            (stats.norm(3, 2), lambda s: 3 * s + 2 * s**2),
            (stats.uniform(1, 4), lambda s: s + np.log(np.expm1(4 * s) / (4 * s))),
            (stats.uniform(0, 4000), lambda s: 4000 * s + np.log(-np.expm1(-4000 * s) / (4000 * s))),
            (stats.binom(10, 0.3), lambda s: 10 * np.log(0.7 + 0.3 * np.exp(s))),
            (
                stats.rv_discrete(values=([-1, 0, 5], [0.5, 0.4, 0.1])),
                lambda s: logsumexp([-s, 0, 5 * s], b=[0.5, 0.4, 0.1]),
            ),
        ],
    )
    def test_the_bound_in_closed_form(self, distribution, cumulant):
        expected = chernoff(lambda s: 5 * cumulant(s), 0.05)
        m = transformed(total_demand(distribution, 5), "bernstein")
        assert status(solve(m, "extensive")) == "optimal"
        untuned = solve(total_demand(distribution, 5), "bernstein", tune=False)
        assert [m.x.value, untuned.report.objective] == pytest.approx([expected] * 2, rel=1e-5)

    def test_a_likely_worst_case_is_covered_exactly(self):
        m = transformed(total_demand(stats.bernoulli(0.5), 2), "bernstein")
        assert solve(m, "extensive").report.objective == pytest.approx(2, abs=1e-5)

    def test_lognormal_data_are_safe_on_both_sides(self):
        law = stats.lognorm(0.3)
        low = solve(transformed(total_demand(law, 3, sign=-1), "bernstein"), "extensive").report.objective
        exact = chernoff(
            lambda s: 3 * np.log(integrate.quad(lambda v: np.exp(-s * v) * law.pdf(v), 0, 9)[0]), 0.05
        )
        assert exact <= low <= exact + 0.005
        high = solve(transformed(total_demand(law), "bernstein"), "extensive").report.objective
        assert law.ppf(0.95) < high < law.ppf(0.9999)

    def test_positive_data_may_multiply_a_convex_function(self):
        m = total_demand(stats.uniform(1, 1), 4)
        m.enough.deactivate()
        m.c = ChanceConstraint(expr=sum(m.d.values()) * m.x**2 <= 1, probability=0.95)
        bound = chernoff(lambda s: 4 * (s + np.log(np.expm1(s) / s)), 0.05)
        assert solve(m, "bernstein", tune=False).report.objective == pytest.approx(-(bound**-0.5), rel=1e-5)

    def test_tuning_recovers_the_normal_optimum(self):
        m = normal_assets(200_000)
        results = solve(m, "bernstein")
        report = results.report
        assert (status(results), results.problem.upper_bound) == ("feasible", np.inf)
        assert report.trials[0].objective < 1.025
        assert m.t.value == pytest.approx(1.0309, abs=3e-4)
        assert 0.99 <= report.simulated["safe"] < 0.9905
        assert report.risk_level["safe"] == pytest.approx(np.exp(-(stats.norm.ppf(0.99) ** 2) / 2), rel=0.1)

    def test_tuning_on_given_samples_and_from_an_infeasible_start(self):
        m, held_out = total_demand(stats.norm()), {"d": stats.norm.ppf(np.arange(1, 10_000) / 10_000)}
        m.x.setub(2)
        solve(m, "bernstein", validation=held_out)
        assert m.x.value == pytest.approx(stats.norm.ppf(0.95), abs=0.01)
        assert evaluate(m, held_out)["enough"].reliability >= 0.95

    @pytest.mark.parametrize(
        ("model", "message"),
        [
            (lambda: total_demand(stats.cauchy()), r"'d\[0\]' is cauchy"),
            (lambda: total_demand(stats.poisson(3)), r"'d\[0\]' is poisson"),
            (lambda: total_demand(stats.dirichlet([1, 1]), 2), "'d' is neither independent nor normal"),
            (lambda: cover([1, 2], 0.9), "'d' has samples but no distribution"),
            (lambda: squared(total_demand(stats.norm())), "not affine in the random data"),
        ],
    )
    @pytest.mark.parametrize(
        "attempt",
        [
            lambda m: solve(m, "bernstein"),
            lambda m: transformed(m, "bernstein"),
            lambda m: transformed(m, "gaussian"),
        ],
    )
    def test_broken_assumptions_are_named(self, model, message, attempt):
        m = model()
        before = printed(m)
        with pytest.raises(UnsupportedModelError, match=rf"'enough.rows\[0\]'.*{message}"):
            attempt(m)
        assert printed(m) == before


def squared(m):
    m.enough.rows[0].set_value(m.x >= m.d[0] ** 2)
    return m


def test_cvar_approximation_of_a_quantile():
    m = cover(np.arange(1.0, 11), 0.8)
    assert solve(m, "cvar_reduction").report.objective == pytest.approx(9.5)
    pyo.SolverFactory("highs").solve(transformed(m, "cvar", "extensive"))
    assert m.x.value == pytest.approx(9.5)


def test_bonferroni_splits_the_risk():
    m = cover(np.arange(1.0, 21), 0.5)
    m.y = pyo.Var()
    m.both = ChanceConstraint(expr=[m.x >= m.d, m.y >= -m.d], probability=0.8)
    m.obj.set_value(m.x + m.y)
    solve(transformed(m, "bonferroni"))
    assert (m.x.value, m.y.value) == (18, -3)


@pytest.mark.parametrize("name", ["cvar", "bonferroni", "gaussian", "bernstein"])
def test_a_random_equality_cannot_be_approximated(name):
    m = total_demand(stats.norm())
    m.enough.rows[0].set_value(m.x == m.d[0])
    with pytest.raises(UnsupportedModelError, match=r"'enough.rows\[0\]', an equality"):
        transformed(m, name)


def test_the_mean_model():
    m = cover([1.0, 2, 7], 0.9, [0.5, 0.25, 0.25])
    m.y = pyo.Var(range(2), bounds=(m.d - 1, None))
    m.spare = pyo.Expression(expr=m.y[0] - m.d**2)
    m.c = pyo.Constraint(expr=m.spare >= 0)
    m.obj.set_value(cvar(m.d * m.x, 0.9) + sum(m.y.values()))
    pyo.SolverFactory("highs").solve(transformed(m, "mean"))
    assert [m.x.value, *vector(m.y), pyo.value(m.obj)] == pytest.approx(
        [2.75, 2.75**2, 1.75, 2 * 2.75**2 + 1.75]
    )
