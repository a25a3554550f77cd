"""The benchmark for selection with CHGNet, as a teacher and as the descriptor."""

from experiments.selection.methods import WITH_CHGNET
from experiments.selection.run import summarise

if __name__ == "__main__":
    summarise("teachers.csv", ["random", "auto", *WITH_CHGNET])
