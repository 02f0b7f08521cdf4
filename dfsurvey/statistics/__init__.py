"""One module for each statistic: its equation, its public function and its result class."""
