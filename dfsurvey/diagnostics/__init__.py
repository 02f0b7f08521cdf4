"""The checks of an analysis. Each takes a `DiagnosticContext` of arrays, and yields findings."""
