"""The discretization methods. Importing this package registers them.

The exception is "closed_loop". It needs the parser of users' systems, so the public catalogue
registers it.
"""

from control_s2z._methods import registry
from control_s2z._methods.auto import AUTO_METHODS
from control_s2z._methods.ewd import EWD_METHODS
from control_s2z._methods.fits import FIT_METHODS
from control_s2z._methods.holds import INVARIANCE_METHODS
from control_s2z._methods.matched import MATCHED_METHODS
from control_s2z._methods.substitution.first_order import FIRST_ORDER_METHODS, PREWARP_METHODS
from control_s2z._methods.substitution.multistep import MULTISTEP_METHODS
from control_s2z._methods.substitution.powers import ALPHA_METHODS, Z_FORM_METHODS

# In the order of the catalogue.
for _method in (
    *INVARIANCE_METHODS,
    *MATCHED_METHODS,
    *FIRST_ORDER_METHODS,
    *PREWARP_METHODS,
    *MULTISTEP_METHODS,
    *Z_FORM_METHODS,
    *ALPHA_METHODS,
    *EWD_METHODS,
    *FIT_METHODS,
    *AUTO_METHODS,
):
    registry.add_method(_method)

registry.BUILT_IN_NAMES.update(registry.METHODS_BY_NAME)
