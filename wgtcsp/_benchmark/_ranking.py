"""What a benchmark gives, and how it prints."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class OptimizerRanking:
    """The tables that ``benchmark_optimizers`` describes. It prints as a ranking per variant."""

    runs: pd.DataFrame
    curves: pd.DataFrame
    summary: pd.DataFrame
    ranks: pd.DataFrame
    wilcoxon: pd.DataFrame

    def __repr__(self) -> str:
        variants = self.ranks.groupby("variant", sort=False)
        return "\n\n".join(_ranking(variant, ranks, self.wilcoxon) for variant, ranks in variants)


def _ranking(variant: str, ranks: pd.DataFrame, tests: pd.DataFrame) -> str:
    leader = ranks["method"].iloc[0]
    pairs = tests[tests["variant"] == variant].itertuples()
    p_values = {frozenset((pair.first, pair.second)): pair.p_holm for pair in pairs}
    against_leader = [_p(p_values.get(frozenset((leader, method)))) for method in ranks["method"]]
    table = {
        "method": ranks["method"],
        "mean rank": ranks["mean_rank"],
        "SD": ranks["rank_sd"],
        "solved %": 100 * ranks["solved"],
        f"p against {leader} (Holm)": against_leader,
    }
    text = pd.DataFrame(table).to_string(index=False, float_format="%.1f", na_rep="-")
    return f"{variant} functions (Friedman p: {_p(ranks['friedman_p'].iloc[0])})\n{text}"


def _p(value: float | None) -> str:
    return "-" if pd.isna(value) else f"{value:.2g}"
