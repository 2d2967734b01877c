"""Move a cursor with commands. The person is synthetic; live, loop over `decoder.stream()` instead."""

import numpy as np

from wgtcsp.online import LiveDecoder, fit_model, simulate_run

model = fit_model(simulate_run(seed=0), window=(0.5, 2.5), false_per_minute=1)
print(model.verdict_)

later = simulate_run(seed=1).crop(0, 60)
print("Imagined:", *later.annotations.description)
decoder = LiveDecoder(model)
chunks = np.array_split(later.get_data(), 600, axis=1)  # as an amplifier would send them
decisions = (decision for chunk in chunks for decision in decoder.push(chunk))

position = 10
for decision in decisions:
    if decision.command is not None:
        position = np.clip(position + {"left": -1, "right": 1}[decision.command], 0, 20)
        print(f"{decision.time:5.1f} s  |{'o':>{position + 1}}{'':{20 - position}}|  {decision.command}")
