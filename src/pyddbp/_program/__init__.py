"""What is done to a checked model before any engine sees it: rewriting, proofs of ranges and tails, and compiling."""
