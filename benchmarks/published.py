"""Figures that others have published for the tasks of the suite. None of them was measured here."""

MUJOCO = "the v4 task; ours is v5"
CONTROL = "50,000 frames, each action repeated twice, as ours"
FILES = "the result files of the SimbaV2 and MR.Q repositories"

# For a task: the figures, where they are from, and how the task differs.
PUBLISHED = {
    "HalfCheetah": (
        "SAC 4,212; MR.Q 5,422; CrossQ 6,345; REDQ 6,477; SimbaV2 6,622; XQC 6,754",
        f"{FILES}, and XQC's",
        MUJOCO,
    ),
    "Hopper": ("SAC 530; MR.Q 961; CrossQ 1,421; REDQ 2,485; SimbaV2 3,231", FILES, MUJOCO),
    "cartpole-swingup": (
        "DreamerV3 322; MR.Q 795; BRO 867; TD-MPC2 839 at twice the frames",
        "their authors' result files",
        CONTROL,
    ),
    "cheetah-run": (
        "MR.Q 212; DreamerV3 228; BRO 373; TD-MPC2 519 at twice the frames",
        "their authors' result files",
        CONTROL,
    ),
    "walker-walk": (
        "DreamerV3 289; MR.Q 532; BRO 934; TD-MPC2 962 at twice the frames",
        "their authors' result files",
        CONTROL,
    ),
    "cartpole-swingup_sparse": ("BRO 617", "its authors' result files", CONTROL),
    "MountainCar": ("DQN: 107,673 steps to -110", "RL Zoo's log", "not judged by our rule for solved"),
    "MountainCarContinuous": ("SAC: 15,784 steps to 90", "RL Zoo's log", "not judged by our rule for solved"),
}
DRQ = {48_000: 360, 96_000: 759}  # cartpole-swingup from pixels, by frames
