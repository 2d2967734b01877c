"""From PhysioNet's recordings to figures, a table and a methods paragraph, in the folder `paper`.

Run it as `python examples/06_to_a_paper.py [FOLDER]`; data/README.md says how to get the recordings.
"""

import sys

import wgtcsp

results = wgtcsp.evaluate(
    sys.argv[1] if len(sys.argv) > 1 else "data/eegmmidb",
    ["wcsp-lda", "csp-lda"],
    events={"T1": "left", "T2": "right"},
    runs=[4, 8, 12],  # those with imagined left and right fists
    out="paper",  # gets every table as CSV, methods.md and references.bib
)
print(*results.findings, sep="\n")  # whether to believe the scores

results.plot("scores").savefig("paper/scores.pdf")  # as wide as a journal's column
results.plot("erd", width=7.2).savefig("paper/erd.pdf")
print(results.to_latex("summary", "paper/latex/summary.tex"))
print(results.methods())
