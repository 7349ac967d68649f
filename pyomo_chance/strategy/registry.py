"""The methods, by their solver names."""

from ..methods import bernstein, branch_cut, cvar_reduction, extensive, ph
from ..methods.base import Method
from ..methods.bfc import method as bfc
from ..methods.gbd import method as gbd
from ..methods.pnd import method as pnd
from ..methods.sddp import method as sddp
from ..methods.sl1qp import method as sl1qp

_MODULES = (pnd, branch_cut, sl1qp, gbd, bfc, ph, sddp, bernstein, cvar_reduction, extensive)
METHODS: dict[str, Method] = {module.METHOD.name: module.METHOD for module in _MODULES}
