"""What the experiments compute: synthetic sums, the cookie problem, and transport."""
