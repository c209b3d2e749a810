# The types of the names that __init__.py loads on first use.
from mpathd.api import RunError as RunError
from mpathd.api import Scenario as Scenario
from mpathd.api import UserError as UserError
from mpathd.api import build_scenario as build_scenario
from mpathd.api import controller_names as controller_names
from mpathd.api import load_result as load_result
from mpathd.api import load_scenario as load_scenario
from mpathd.api import rows as rows
from mpathd.api import run_lab as run_lab
from mpathd.api import save as save
from mpathd.api import simulate as simulate
from mpathd.api import start_simulation as start_simulation

__version__: str
