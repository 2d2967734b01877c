"""The paper's two multisubject baselines: Devlaminck and Lotte-Guan."""
