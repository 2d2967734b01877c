from tests.processes import run_python
from wgtcsp.cli._main import _parse

INTERRUPTED_WHILE_IMPORTING = """
import runpy, sys

class CtrlC:
    def find_spec(self, name, *_):
        if name == "numpy":
            raise KeyboardInterrupt

sys.meta_path.insert(0, CtrlC())
runpy.run_module("wgtcsp", run_name="__main__")
"""


def test_ctrl_c_while_the_libraries_load_prints_no_traceback(tmp_path):
    done = run_python(INTERRUPTED_WHILE_IMPORTING, "evaluate", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (130, "wgtcsp: interrupted\n")


COLLECTOR_AFTER_START = """
import gc
from wgtcsp.cli._main import main

print(main(), gc.isenabled(), gc.get_freeze_count() > 0)
"""


def test_the_collector_skips_the_libraries_but_stays_on_for_the_work(tmp_path):
    done = run_python(COLLECTOR_AFTER_START, "inspect", "missing.edf", cwd=tmp_path)
    assert done.stdout == "2 True True\n"


def test_a_span_may_start_below_zero_without_an_equals_sign():
    args = _parse(["evaluate", "--baseline", "-2,-0.1", "--search-windows", "-.5:0,0:1"])
    assert (args.baseline, args.search_windows) == ((-2, -0.1), ((-0.5, 0), (0, 1)))
