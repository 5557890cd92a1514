"""A study from its one file: its subjects, their nights, and the processes of a night."""
