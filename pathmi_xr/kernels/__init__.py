"""The kernel layer: compiled simulation and filters, their code generation and cache."""
