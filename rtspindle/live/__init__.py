"""Drive the engine from an LSL stream: clocks, budgets, publishing and recording."""
