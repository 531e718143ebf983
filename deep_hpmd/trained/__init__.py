"""What a run hands back: its policy, model, planner and exports."""
