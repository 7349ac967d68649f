"""RandomParam: data that differ from scenario to scenario."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.param import Param, ParamData
from pyomo.core.base.set import Reals

from ..core import Floats, ModelError
from ..core.arguments import check_integer
from ..program import laws
from .construction import Shared, declares_scalar, removed_on_error
from .distributions import as_law
from .labels import Axes
from .rows import RowLabels, in_model_order, labels_after_replacement
from .samples import as_samples
from .traversal import expression_nodes


class SingleValueError(ModelError):
    """Raised when something asks for the one value of a RandomParam, as a plain solver does.

    Attributes:
        param: The name of the RandomParam's entry.
    """

    def __init__(self, param: str) -> None:
        super().__init__(param)
        self.param = param

    def __str__(self) -> str:
        return (
            f"RandomParam '{self.param}' has one value per scenario, not a single value. To "
            "solve the model use a pyomo_chance solver such as SolverFactory('pnd'), or apply "
            "TransformationFactory('chance.extensive') first. To see values use scenario_values()."
        )


class RandomParamData(ParamData):
    """One entry of a RandomParam. It has no value, so a plain solver cannot mistake it for a number."""

    __slots__ = ()

    def __call__(self, exception: Any = True) -> None:
        if exception:
            raise SingleValueError(self.name)

    def set_value(self, value: Any, idx: Any = None) -> None:
        raise ModelError(
            f"RandomParam '{self.name}' cannot be set to one value. Assign new data to "
            f"{self.parent_component().name}.samples instead."
        )


@ModelComponentFactory.register("Uncertain data, given as one sample per scenario.")
class RandomParam(Param):
    """Uncertain data with one value per scenario, which can stand in any expression.

    Row s of every RandomParam in a model is the same scenario, and labelled rows are matched by label.
    A RandomParam has no single value, so `pyo.value` and plain Pyomo solvers raise an error on it.

    Args:
        *sets: Index sets, as for a Param.
        samples: The data. Axis 0 is the scenario; the other axes follow the sets in order, or are one
            flat axis. Arrays and lists go by position, DataFrames and `{index: column}` by label. A
            function of the parent block may return any of these. A float array is not copied.
        distribution: Instead of `samples`, a `scipy.stats` distribution: scalar, with one parameter
            per index, or multivariate; or a list or dict with a scalar one per index. A parameter that
            is a Series, DataFrame or dict goes by label.
        size: The number of scenarios to draw from the distribution.
        seed: An integer or a NumPy Generator that makes the draw repeatable. It is mixed with the
            RandomParam's name, so two of them with one seed are independent.
        name: The name, as for any Pyomo component.
        doc: A description, as for any Pyomo component.
        units: The units of the samples, as for a Param.

    Attributes:
        samples: The data as a read-only array. Assign to it to replace them.
        distribution: The distribution that the samples were drawn from, or None.

    Raises:
        ModelError: If not exactly one of `samples` and `distribution` is given, or if the data are not
            finite numbers or do not fit the index sets. The model then stays as it was.

    Example:
        The columns are matched to the indices by label:

        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam
        >>> m = pyo.ConcreteModel()
        >>> m.demand = RandomParam(["north", "south"], samples={"south": [5, 6, 7], "north": [1, 2, 3]})
        >>> m.demand.samples.tolist()
        [[1.0, 5.0], [2.0, 6.0], [3.0, 7.0]]

        Samples can also be drawn from a distribution:

        >>> from scipy import stats
        >>> m.price = RandomParam(distribution=stats.norm(10, 2), size=3, seed=0)
        >>> m.price.samples.shape
        (3,)
    """

    _ComponentDataClass = RandomParamData
    # The labels of the samples' rows, if they have any.
    _rows: RowLabels | None = None
    # True for a Param of a scenario function whose values have entered the constraints in another form.
    # Such a RandomParam is not reported as unused.
    _is_for_show = False

    def __new__(cls, *sets: Any, **keywords: Any) -> RandomParam:
        if cls is not RandomParam:
            return super().__new__(cls)
        if declares_scalar(sets):
            return super().__new__(ScalarRandomParam)
        return super().__new__(IndexedRandomParam)

    def __init__(
        self,
        *sets: Any,
        samples: Any = None,
        distribution: Any = None,
        size: int | None = None,
        seed: int | np.random.Generator | None = None,
        name: str | None = None,
        doc: str | None = None,
        units: Any = None,
    ) -> None:
        name_keyword = {} if name is None else {"name": name}
        Param.__init__(self, *sets, mutable=True, within=Reals, units=units, doc=doc, **name_keyword)
        # The arguments, as they were given.
        self._given = Shared(samples)
        self._draw = Shared((distribution, size, seed))
        # If the samples were drawn: their `Law`, and the seed of the random stream that drew them.
        self._law = Shared(None)
        self._stream: tuple[int, int] | None = None
        # The samples as a (scenarios, indices) array, and the column of each index in it.
        self._table = Shared(None)
        self._columns: dict[Any, int] = {}

    def construct(self, data: Any = None) -> None:
        """Check or draw the samples. Pyomo calls this, with any data from `create_instance` as samples."""
        if self._constructed:
            return
        with removed_on_error(self):
            super().construct()
            self._create_entries()
            if data is None:
                self._load(self._given.value)
            elif isinstance(data, Mapping) and list(data) == [None]:
                self._load(data[None])
            else:
                self._load(data)
            self._given = Shared(None)

    def _create_entries(self) -> None:
        self._columns = {key: column for column, key in enumerate(self.index_set())}
        for key in self._columns:
            entry = RandomParamData(self) if self.is_indexed() else self
            entry._index = key
            self._data[key] = entry

    def _load(self, samples: Any) -> None:
        """Store the given samples or, if they are None, draw them from the distribution."""
        distribution, size, seed = self._draw.value
        if (samples is None) == (distribution is None):
            raise ModelError(
                f"{self._title} needs one source of data. Pass samples=, with one row per scenario, "
                "or distribution= with size=."
            )
        if samples is None:
            self._draw_samples(distribution, size, seed)
            return
        if size is not None or seed is not None:
            raise ModelError(f"{self._title} has samples=, so size= and seed= do nothing. Leave them out.")
        if callable(samples):
            samples = samples(self.parent_block())
        self.samples = samples

    def _draw_samples(self, distribution: Any, size: Any, seed: Any) -> None:
        """Draw the samples, from a random stream that depends on the seed and on this component's name."""
        law = as_law(distribution, list(self._columns), self._axes, self._title)
        size = check_integer(size, f"The size= of {self._title}, its number of scenarios,", 1)
        if seed is None or isinstance(seed, np.random.Generator):
            seed = np.random.default_rng(seed).integers(2**62)
        seed = check_integer(seed, f"The seed= of {self._title}")
        stream = (seed, zlib.crc32(self.name.encode()))
        try:
            samples = law.draw(size, np.random.default_rng(stream))
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"{self._title} cannot draw from its distribution ({error}). Check its parameters."
            ) from None
        # Assigning samples clears the law and the stream, so these are set afterwards.
        self.samples = samples
        self._law = Shared(law)
        self._stream = stream

    def _as_program_param(self) -> laws.RandomParamInfo:
        """Describe this component for the layers that do not import Pyomo."""
        return laws.RandomParamInfo(self.name, tuple(self._columns), self._law.value)

    @property
    def distribution(self) -> object | None:
        """The `distribution=` that the samples were drawn from, or None if they were given or replaced."""
        if self._law.value is None:
            return None
        return self._draw.value[0]

    @property
    def _axes(self) -> Axes:
        if not self.is_indexed():
            return []
        return [list(subset) for subset in self.index_set().subsets(expand_all_set_operators=False)]

    @property
    def samples(self) -> Floats:
        """The read-only samples: a row per scenario, in the model's order, and a column per index if any."""
        table: Floats = in_model_order(self._samples_as_given, self._rows, self)
        if self.is_indexed():
            return table
        return table[:, 0]

    @samples.setter
    def samples(self, samples: Any) -> None:
        table, row_labels = self._convert_samples(samples)
        self._rows = labels_after_replacement(self, self._rows, row_labels, len(table))
        self._table = Shared(table)
        self._law = Shared(None)
        self._stream = None

    @property
    def _samples_as_given(self) -> Floats:
        """The (scenarios, indices) array of samples, with its rows in the order that the user gave."""
        table: Floats | None = self._table.value
        if table is None:
            raise ModelError(f"{self._title} is not constructed yet. Call create_instance() first.")
        return table

    @property
    def _title(self) -> str:
        return f"RandomParam '{self.name}'"

    def _convert_samples(self, samples: Any) -> tuple[Floats, RowLabels | None]:
        """Convert any accepted kind of samples to a (scenarios, indices) array and its row labels."""
        is_pint_quantity = hasattr(samples, "m_as")
        if is_pint_quantity:
            samples = self._in_own_units(samples)
        return as_samples(samples, list(self._columns), self._axes, self._title)

    def _in_own_units(self, quantity: Any) -> Any:
        """Return the magnitude of a Pint quantity in this component's units."""
        units = self.get_units()
        unit_text = "" if units is None else str(units)
        try:
            return quantity.m_as(unit_text)
        except TypeError:
            raise ModelError(
                f"{self._title} has samples in {quantity.units}, and itself has {unit_text or 'no units'}. "
                "Pass units= of the same dimension."
            ) from None

    def _getitem_when_not_present(self, index: Any) -> Any:
        raise ModelError(
            f"{self._title} has no samples for index {index!r}, which joined its set later. "
            "Declare the param after the set is complete."
        )

    def _pprint(self) -> tuple[Any, ...]:
        """Return the header, the entries, the column titles and the line maker for Pyomo's `pprint`."""
        table = self._table.value
        index_set = self.index_set() if self.is_indexed() else None
        num_scenarios = None if table is None else len(table)
        header = [("Size", len(self)), ("Index", index_set), ("Scenarios", num_scenarios)]

        def summary(key: Any, entry: RandomParamData) -> list[float]:
            column = table[:, self._columns[key]]
            statistics = (column.mean(), column.std(), column.min(), column.max())
            return [float(f"{statistic:.6g}") for statistic in statistics]

        return header, self.items(), ("Mean", "Std", "Min", "Max"), summary


class ScalarRandomParam(RandomParamData, RandomParam):
    """A RandomParam without an index, which is its own only entry."""

    def __init__(self, *sets: Any, **keywords: Any) -> None:
        ParamData.__init__(self, component=self)
        RandomParam.__init__(self, *sets, **keywords)
        self._index = None


class IndexedRandomParam(RandomParam):
    """A RandomParam with one entry, and one column of samples, for each index."""


def has_random_data(expression: Any) -> bool:
    """Return whether an expression contains a RandomParam."""
    return any(isinstance(node, RandomParamData) for node in expression_nodes(expression))
