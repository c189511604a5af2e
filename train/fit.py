"""Train one experiment: python train/fit.py --config configs/shapes.yaml

Run the same command again to resume it.
"""

from tcrefine.training import TrainingCLI

if __name__ == "__main__":
    TrainingCLI().fit()
