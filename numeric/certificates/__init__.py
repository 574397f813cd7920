"""Error systems, their proofs, and what a certificate claims. No solver is loaded."""
