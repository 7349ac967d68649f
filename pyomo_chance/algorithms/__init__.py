"""The parts that methods are built from. None of them knows which method is using it."""
