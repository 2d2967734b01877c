import wgtcsp
from scripts._confounds import WINDOW


def audit(data, pipelines=("raw-lda",), **options):
    """The audit of one subject, by check."""
    return wgtcsp.evaluate(data, pipelines, **{"window": WINDOW, "folds": 3} | options).audit.set_index(
        "check"
    )


def finding(check, data, *arguments, **options):
    return tuple(audit(data, *arguments, **options).loc[check, ["verdict", "detail"]])
